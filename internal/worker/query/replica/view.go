package replica

import (
	"context"
	"errors"
	"log/slog"
	"slices"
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

// Originals and stored fields are checked as they are read, and the disk can fail under any page that is mapped, so
// damage to the disk cache shows in the middle of a request, an audit or a write to the tail. The index turns both
// kinds into an error. The store's copy is sound, and the cache fetches it again for whoever next opens the part.

// noteDamage logs and counts the damaged ones among shards. If it finds any, the caller must let go of them.
func (r *Replica) noteDamage(shards []*shard) (found bool) {
	for _, s := range shards {
		if s.Damaged() {
			r.log.Error("the disk cache has a damaged copy of a snapshot, which will be downloaded again", "snapshot", s.Version, "shard", s.Number)
			r.set.metrics.damage.Inc()
			found = true
		}
	}
	return found
}

// View is what a request sees of a collection. Only its indexes change, and only by gaining writes
// that are past its position.
type View struct {
	Catalog *collection.Catalog
	// Shards are those of [Replica.Local], and Indexes theirs.
	Shards   []*collection.Shard
	Indexes  index.Shards
	Position protocol.Position
	// PositionJSON is the position as it ends each reply.
	PositionJSON []byte
	Rejected     int64

	held []*shard
	refs atomic.Int32
}

// newView returns, with one reference, a view of where the shards stand now.
func newView(cat *collection.Catalog, version int64, shards []*shard) *View {
	v := &View{Catalog: cat, Shards: sources(shards), held: shards}
	v.refs.Store(1)
	for i, s := range shards {
		s.refs.Add(1)
		v.Indexes = append(v.Indexes, s.Index)
		log := s.Positions()
		at := protocol.Position{Snapshot: version, Offsets: log.Offsets(), Incarnation: cat.ID}
		if i > 0 {
			at.Lower(v.Position)
		}
		v.Position, v.Rejected = at, max(v.Rejected, log.Total().Rejected)
	}
	v.PositionJSON = v.Position.JSON()
	return v
}

// Release unpins the view.
func (v *View) Release() {
	if v.refs.Add(-1) == 0 {
		releaseAll(v.held)
	}
}

// Damaged reports whether the disk cache has failed under the view. A read that failed is then worth repeating
// on the next, which has a new copy.
func (v *View) Damaged() bool { return slices.ContainsFunc(v.Shards, (*collection.Shard).Damaged) }

// auditedRows lets audits search all the shards of a replica, as they are now.
type auditedRows struct{ replica *Replica }

func (a auditedRows) Search(ctx context.Context, vector []float32, q index.Query) (hits []index.Hit, _ error) {
	v := a.replica.TryPin(&Want{})
	if v == nil {
		return nil, errors.New("the collection is asleep or gone")
	}
	defer v.Release()
	for hit, err := range v.Indexes.Search(ctx, vector, q) {
		if err != nil {
			return nil, err
		}
		hits = append(hits, hit)
	}
	return hits, nil
}
