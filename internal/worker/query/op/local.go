package op

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/worker/query/replica"
)

// local is the shards that one round runs on in this worker: all that it holds, or the one that it was asked about.
type local struct {
	ctx     context.Context
	call    *Call
	view    *replica.View
	shards  []*collection.Shard
	indexes index.Shards
	size    atomic.Int64 // about the bytes of the partial result so far
}

func newLocal(ctx context.Context, c *Call, v *replica.View) *local {
	l := &local{ctx: ctx, call: c, view: v, shards: v.Shards, indexes: v.Indexes}
	if c.Shard != AllShards {
		i := slices.Index(c.Replica.Local, c.Shard)
		l.shards, l.indexes = v.Shards[i:i+1], v.Indexes[i:i+1]
	}
	return l
}

// filter parses the request's filter. It is nil if there is none.
func (l *local) filter() (*index.Filter, error) {
	if l.call.Filter == nil {
		return nil, nil
	}
	filter, err := index.ParseFilter(l.call.Filter)
	if errors.Is(err, fields.ErrLimit) {
		return nil, protocol.Errorf(protocol.LimitExceeded, "%v", err)
	} else if err != nil {
		return nil, protocol.Errorf(protocol.BadRequest, "%v", err)
	}
	return filter, nil
}

// eachRow calls found with the row of each id that these shards have.
func (l *local) eachRow(ids []string, found func(index.Row) error) error {
	for _, id := range ids {
		i, held := slices.BinarySearchFunc(l.shards, l.call.shardOf(id), func(s *collection.Shard, n int) int { return s.Number - n })
		if !held {
			continue
		}
		row, exists, err := l.indexes[i].Lookup(id)
		if err == nil && exists {
			err = found(row)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// row is a row in a partial result. It has what merging needs as values. The worker that holds the row writes
// the rest as JSON, which is then only copied.
type row struct {
	_        struct{} `cbor:",toarray"`
	ID       string
	Distance float64
	Group    index.Group
	Members  []byte
}

// size is about what the row takes in a message, to another worker or to the client.
func (r *row) size() int { return len(r.ID) + len(r.Members) + 20 }

// rowWriter makes rows whose members share blocks of memory.
type rowWriter []byte

// A new block has room for rowsPerBlock rows like the last, up to maxBlock.
const rowsPerBlock, maxBlock = 12, 64 << 10

func (w *rowWriter) row(hit index.Hit) row {
	members := appendMembers(*w, hit)
	if *w = members[len(members):]; cap(*w) < len(members) {
		*w = make([]byte, 0, min(rowsPerBlock*len(members), maxBlock))
	}
	r := row{ID: hit.ID, Distance: hit.Distance, Members: members}
	if hit.Group != nil {
		r.Group, _ = fields.GroupOf(hit.Group) // the index found the row by this value's group
	}
	return r
}

// keep counts a row of the partial result, and fails if no reply could carry them all.
func (l *local) keep(r *row) error { return l.call.fit(int(l.size.Add(int64(r.size())))) }
