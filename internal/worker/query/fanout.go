package query

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
)

var (
	// NATS picks a replica at random for each copy, so a paused one is soon passed over.
	shardPatience = protocol.Patience{Resend: 100 * time.Millisecond, Silence: 5 * time.Second, Refusals: 6, Heartbeats: true}
	// A request that can do without a shard should not wait long for it.
	partialPatience = protocol.Patience{Resend: 100 * time.Millisecond, Silence: 2 * time.Second, Refusals: 6, Heartbeats: true}
)

// errMixed is worth a retry, since the worker that is behind soon finds out.
var errMixed = protocol.Errorf(protocol.Unavailable, "the collection was re-created, and not all of its query workers have followed yet")

// calls are the requests to the shards that this worker does not hold.
type calls struct {
	shards  []int
	replies [][]byte
	errs    []error
	partial bool
	cancel  context.CancelFunc
	running sync.WaitGroup
}

// fanOut sends a client's request, as it came, to one replica of each other shard that it needs. It names
// the worker's incarnation, so that the reply is never made of two.
func (w *worker) fanOut(t *task) *calls {
	c := &calls{shards: t.otherShards(), partial: t.AllowPartial || t.op == protocol.OpStatus}
	c.replies, c.errs = make([][]byte, len(c.shards)), make([]error, len(c.shards))
	var ctx context.Context
	ctx, c.cancel = context.WithCancel(t.ctx)
	patience := shardPatience
	if c.partial {
		patience = partialPatience
	}
	own := protocol.Incarnations(t.served.id)
	for i, shard := range c.shards {
		c.running.Go(func() {
			c.replies[i], c.errs[i] = w.caller.Call(ctx, protocol.ShardSubject(t.served.name, shard, t.op), t.msg.Data, own, patience)
		})
	}
	return c
}

func (t *task) otherShards() []int {
	switch {
	case t.shard != allShards:
		return nil
	case t.op != protocol.OpGet:
		return t.served.remote
	}
	needed := map[int]bool{}
	for _, id := range t.IDs {
		needed[collection.ShardOf(id, t.served.shardCount())] = true
	}
	return slices.DeleteFunc(slices.Clone(t.served.remote), func(shard int) bool { return !needed[shard] })
}

func (c *calls) abandon() {
	c.cancel()
	c.running.Wait()
}

// merge waits for the other shards, and joins their replies to the local one in t.out.
func (c *calls) merge(t *task) error {
	if len(c.shards) == 0 {
		return nil
	}
	c.running.Wait()
	replies := [][]byte{t.out}
	var missing []int
	var problems []string
	for i, err := range c.errs {
		// A shard that is silent until the deadline may only be waiting for the write in after.
		silent := errors.Is(err, context.DeadlineExceeded) && len(t.After) == 0
		unreachable := errors.Is(err, protocol.Unavailable) || errors.Is(err, protocol.Overloaded)
		switch {
		case err == nil:
			replies = append(replies, c.replies[i])
		case errors.Is(err, protocol.Recreated):
			t.served.catalogAnnounced()
			return errMixed
		case c.partial && (silent || unreachable):
			missing = append(missing, c.shards[i])
			problems = append(problems, fmt.Sprintf("shard %d is missing: %v", c.shards[i], err))
		case errors.Is(err, protocol.Unavailable):
			return protocol.Errorf(protocol.Unavailable,
				"shard %d is missing: %v; start `query --shard %[1]d`, or set allow_partial", c.shards[i], err)
		case errors.Is(err, context.DeadlineExceeded):
			return protocol.Errorf(protocol.Timeout, "shard %d did not answer within timeout_ms (%d)", c.shards[i], t.Timeout.Milliseconds())
		default:
			return err
		}
	}
	switch t.op {
	case protocol.OpSearch:
		return t.mergeResults(replies, missing)
	case protocol.OpGet:
		return t.mergeRows(replies, missing)
	default:
		return t.mergeStatus(replies, missing, problems)
	}
}

// decodeAll reads the shards' replies, and returns them with their common position.
func decodeAll[R any](replies [][]byte, missing []int, positionOf func(*R) protocol.Position) ([]R, protocol.Position, error) {
	parts := make([]R, len(replies))
	var least protocol.Position
	for i, data := range replies {
		if err := protocol.Decode(data, &parts[i]); err != nil {
			return nil, least, fmt.Errorf("reading a shard's reply: %w", err)
		}
		switch at := positionOf(&parts[i]); {
		case i == 0:
			least = at
		case least.Conflicts(at): // the request had no room for headers
			return nil, least, errMixed
		default:
			least.Lower(at)
		}
	}
	least.MissingShards = missing
	return parts, least, nil
}

func (t *task) mergeResults(replies [][]byte, missing []int) error {
	parts, position, err := decodeAll(replies, missing, func(r *protocol.SearchReply) protocol.Position { return r.Position })
	if err != nil {
		return err
	}
	var hits []index.Hit
	return t.writeResults(position.Append(nil), func(i int) ([]index.Hit, *protocol.Error, error) {
		hits = hits[:0]
		for _, part := range parts {
			if len(part.Results) != len(t.Vectors) {
				return nil, nil, fmt.Errorf("a shard gave %d results for %d queries", len(part.Results), len(t.Vectors))
			}
			if bad := part.Results[i].Error; bad != nil {
				return nil, bad, nil
			}
			for _, hit := range part.Results[i].Hits {
				hits = append(hits, index.Hit(hit))
			}
		}
		return nearest(hits, t.Query.K), nil, nil
	})
}

func (t *task) mergeRows(replies [][]byte, missing []int) error {
	parts, position, err := decodeAll(replies, missing, func(r *protocol.GetReply) protocol.Position { return r.Position })
	if err != nil {
		return err
	}
	records := map[string]protocol.Record{}
	for _, part := range parts {
		for _, record := range part.Rows {
			records[record.ID] = record
		}
	}
	return t.writeRows(position.Append(nil), func(id string) (record protocol.Record, found, asked bool) {
		record, found = records[id]
		return record, found, !slices.Contains(missing, collection.ShardOf(id, t.served.shardCount()))
	})
}

func (t *task) mergeStatus(replies [][]byte, missing []int, problems []string) error {
	parts, position, err := decodeAll(replies, missing, func(r *protocol.Status) protocol.Position { return r.Position })
	if err != nil {
		return err
	}
	sum := &parts[0]
	for i := range parts[1:] {
		addStatus(sum, &parts[i+1])
	}
	sum.Position, sum.Problems = position, append(sum.Problems, problems...)
	t.out, err = json.Marshal(sum)
	return err
}
