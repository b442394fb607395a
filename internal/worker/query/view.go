package query

import (
	"log/slog"
	"sync/atomic"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
)

// shard is a loaded shard, which the last release unmaps.
type shard struct {
	*collection.Shard
	refs atomic.Int32
}

// newShard returns s with one reference.
func newShard(s *collection.Shard) *shard {
	held := &shard{Shard: s}
	held.refs.Store(1)
	return held
}

func (s *shard) release() {
	if s.refs.Add(-1) == 0 {
		if err := s.Close(); err != nil {
			slog.Warn("cannot unmap a snapshot", "shard", s.Number, "error", err)
		}
	}
}

func releaseAll(shards []*shard) {
	for _, s := range shards {
		s.release()
	}
}

func sources(shards []*shard) []*collection.Shard {
	inner := make([]*collection.Shard, len(shards))
	for i, s := range shards {
		inner[i] = s.Shard
	}
	return inner
}

// status returns the shard's share of the collection's status.
func (s *shard) status() *protocol.Status {
	stats := s.Index.Stats()
	status := &protocol.Status{Rows: stats.Rows, TailRows: stats.TailRows}
	if s.Part != nil {
		status.Calibration = s.Part.Info.Calibration
	}
	return status
}

// view is what a request sees of a collection. Only its indexes change, and only by gaining writes
// that are past its position.
type view struct {
	catalog  *collection.Catalog
	shards   []*shard     // in order of number
	indexes  index.Shards // of those
	position protocol.Position
	encoded  []byte // position, as it ends each reply
	rejected int64
	refs     atomic.Int32
}

// newView returns, with one reference, a view of where the shards stand now.
func newView(cat *collection.Catalog, version int64, shards []*shard) *view {
	v := &view{catalog: cat, shards: shards}
	v.refs.Store(1)
	for i, s := range shards {
		s.refs.Add(1)
		v.indexes = append(v.indexes, s.Index)
		log := s.Positions()
		at := protocol.Position{Snapshot: version, Offsets: log.Offsets(), Incarnation: cat.ID}
		v.rejected = max(v.rejected, log.Total().Rejected)
		if i == 0 {
			v.position = at
		} else {
			v.position.Lower(at)
		}
	}
	v.encoded = v.position.Append(nil)
	return v
}

func (v *view) release() {
	if v.refs.Add(-1) == 0 {
		releaseAll(v.shards)
	}
}
