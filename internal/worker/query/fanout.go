package query

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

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

// fanOut sends a client's request to one replica of each other shard that it needs. It names
// the worker's incarnation, so that the reply is never made of two.
func (w *worker) fanOut(t *task) *calls {
	return w.call(t, t.otherShards(), t.op, t.body, t.AllowPartial || t.op == protocol.OpStatus, t.takesParts())
}

func (w *worker) call(t *task, shards []int, op protocol.Op, body []byte, partial, parts bool) *calls {
	c := &calls{shards: shards, partial: partial}
	c.replies, c.errs = make([][]byte, len(c.shards)), make([]error, len(c.shards))
	var ctx context.Context
	ctx, c.cancel = context.WithCancel(t.ctx)
	patience := shardPatience
	if c.partial {
		patience = partialPatience
	}
	patience.Parts = parts
	own := protocol.Incarnations(t.served.id)
	for i, shard := range c.shards {
		c.running.Go(func() {
			c.replies[i], c.errs[i] = w.caller.Call(ctx, protocol.ShardSubject(t.served.name, shard, op), body, own, patience)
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
	return t.remoteShardsOf(t.IDs)
}

func (t *task) remoteShardsOf(ids []string) []int {
	needed := map[int]bool{}
	for _, id := range ids {
		needed[collection.ShardOf(id, t.served.shardCount())] = true
	}
	return slices.DeleteFunc(slices.Clone(t.served.remote), func(shard int) bool { return !needed[shard] })
}

func (c *calls) abandon() {
	c.cancel()
	c.running.Wait()
}

// gathered is the replies of the shards that answered, and the others with their problems.
type gathered struct {
	replies  [][]byte
	missing  []int
	problems []string
}

// wait returns once every shard has answered or failed.
func (c *calls) wait(t *task) (g gathered, _ error) {
	c.running.Wait()
	for i, err := range c.errs {
		// A shard that is silent until the deadline may only be waiting for the write in after.
		silent := errors.Is(err, context.DeadlineExceeded) && len(t.After) == 0
		unreachable := errors.Is(err, protocol.Unavailable) || errors.Is(err, protocol.Overloaded)
		switch {
		case err == nil:
			g.replies = append(g.replies, c.replies[i])
		case errors.Is(err, protocol.Recreated):
			t.served.catalogAnnounced()
			return g, errMixed
		case c.partial && (silent || unreachable):
			g.missing = append(g.missing, c.shards[i])
			g.problems = append(g.problems, fmt.Sprintf("shard %d is missing: %v", c.shards[i], err))
		case errors.Is(err, protocol.Unavailable):
			advice := ", or set allow_partial"
			if t.AllowPartial || t.op == protocol.OpCount || t.op == protocol.OpRows {
				advice = ""
			}
			return g, protocol.Errorf(protocol.Unavailable, "shard %d is missing: %v; start `query --shard %[1]d`%[3]s", c.shards[i], err, advice)
		case errors.Is(err, context.DeadlineExceeded):
			return g, protocol.Errorf(protocol.Timeout, "shard %d did not answer within timeout_ms (%d)", c.shards[i], t.Timeout.Milliseconds())
		default:
			return g, err
		}
	}
	return g, nil
}
