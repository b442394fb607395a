package query

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/worker/query/audit"
)

// served is one incarnation of a collection in this worker: what its follower shares with requests.
type served struct {
	worker *worker
	source *collection.Collection
	name   string
	// local and remote are the shards that this worker does and does not hold, in order.
	local, remote []int
	// ctx ends when the collection is dropped or the worker stops. Its cause is the client's error.
	ctx context.Context
	end context.CancelCauseFunc

	// These wake the follower: to read the catalog, to read segments, and to poll sooner.
	catalogChanged, announced, awaited chan struct{}
	waiters                            atomic.Int32
	retained                           retained
	audits                             *audit.Ledger

	mu           sync.Mutex
	view         *view           // nil until caught up
	segments     map[int32]int64 // the announced end of each partition
	health       health
	endpoints    []*endpoint
	unsubscribed bool // set by stopListening, after which listen does nothing
}

// health is what the follower has to say about itself.
type health struct {
	wanted   int64
	refused  string
	problems []string
	synced   time.Time // when the store was last read in full
}

// serve starts to follow a collection.
func (w *worker) serve(lifetime context.Context, source *collection.Collection) {
	cat := source.Catalog()
	c := &served{
		worker: w, source: source, name: cat.Name,
		catalogChanged: make(chan struct{}, 1), announced: make(chan struct{}, 1), awaited: make(chan struct{}, 1),
		segments: map[int32]int64{}, health: health{wanted: cat.Serving, synced: time.Now()},
		retained: retained{versions: map[int64]*retainedVersion{}},
	}
	c.ctx, c.end = context.WithCancelCause(lifetime)
	for n := range cat.Shards {
		if len(w.Shards) == 0 || slices.Contains(w.Shards, n) {
			c.local = append(c.local, n)
		} else {
			c.remote = append(c.remote, n)
		}
	}
	c.audits = w.auditor.NewLedger(localRows{c}, float64(len(c.local))/float64(cat.Shards))
	w.mu.Lock()
	w.collections[c.name] = c
	w.mu.Unlock()
	w.followers.Go(func() {
		follow(c)
		c.close()
	})
}

func (c *served) close() {
	c.end(protocol.Errorf(protocol.NotFound, "collection %q was dropped", c.name))
	c.stopListening()
	c.publish(nil)
	c.retained.close()
	w := c.worker
	w.metrics.forget(c.name)
	w.mu.Lock()
	delete(w.collections, c.name)
	w.mu.Unlock()
	w.watcher.Check(c.name, nil) // the name may be in use again
}

// signal wakes the reader of a channel with room for one.
func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (c *served) shardCount() int { return len(c.local) + len(c.remote) }

// acquire pins the current view. Nobody asks before there is one.
func (c *served) acquire() (*view, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.view == nil {
		return nil, context.Canceled
	}
	c.view.refs.Add(1)
	return c.view, nil
}

// publish takes over the caller's reference to v, and makes v what requests see.
func (c *served) publish(v *view) {
	c.mu.Lock()
	old := c.view
	c.view = v
	c.mu.Unlock()
	if old != nil {
		close(old.replaced)
		old.release()
	}
}

// await pins the view that a request asks for, once there is one.
func (c *served) await(ctx context.Context, r *protocol.Request) (*view, error) {
	if r.Snapshot != 0 {
		return c.awaitRetained(ctx, r)
	}
	for first := true; ; first = false {
		v, err := c.acquire()
		if err != nil || v.position.Offsets.Covers(r.After) {
			return v, err
		}
		v.release()
		if errors.Is(ctx.Err(), context.DeadlineExceeded) {
			return nil, protocol.Errorf(protocol.Timeout, "after %d ms, %s: %s", r.Wait.Milliseconds(), v.describeLag(r.After), c.likelyCause())
		} else if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		if first {
			c.waiters.Add(1)
			defer c.waiters.Add(-1)
			signal(c.awaited)
		}
		select {
		case <-v.replaced:
		case <-ctx.Done():
		}
	}
}

// describeLag names the first partition in which v falls short of after.
func (v *view) describeLag(after protocol.Offsets) string {
	for _, p := range slices.Sorted(maps.Keys(after)) {
		if at := v.position.Offsets[p]; at < after[p] {
			return fmt.Sprintf("partition %d is at offset %d, and after asks for %d", p, at, after[p])
		}
	}
	return ""
}

// likelyCause says why a write may not have arrived.
func (c *served) likelyCause() string {
	if problems := c.problems(); len(problems) > 0 {
		return problems[0]
	}
	return "check that ingest is running"
}

func (c *served) announce(s protocol.Segment) {
	if s.Partition < 0 || s.Partition >= collection.MaxPartitions {
		return
	}
	c.mu.Lock()
	c.segments[s.Partition] = max(c.segments[s.Partition], s.Next)
	c.mu.Unlock()
	signal(c.announced)
}

// takeAnnounced returns the end of each partition that has been announced since the last call.
func (c *served) takeAnnounced() map[int32]int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	ends := c.segments
	c.segments = map[int32]int64{}
	return ends
}

// A store that fails is reported at once. This is for one that hangs.
const staleAfter = 30 * time.Second

func (c *served) problems() []string {
	missed := c.audits.Problems()
	c.mu.Lock()
	defer c.mu.Unlock()
	problems := append(append([]string{}, c.health.problems...), missed...)
	if since := time.Since(c.health.synced); since > staleAfter+c.worker.Poll {
		problems = append(problems, fmt.Sprintf("query worker %s last read the store %v ago, so its answers may be stale",
			c.worker.id, since.Round(time.Second)))
	}
	return problems
}

// startupDone reports whether waiting for the collection to be served is over, one way or another.
func (c *served) startupDone() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.endpoints) > 0 || len(c.local) == 0 || c.health.refused != "" || c.ctx.Err() != nil
}

// answerRollCall answers msg. A worker with none of the shards has nothing to say.
func (c *served) answerRollCall(msg *nats.Msg) {
	if len(c.local) == 0 {
		return
	}
	answer := protocol.Worker{ID: c.worker.id, State: protocol.Loading, Shards: c.local, Problems: c.problems()}
	c.mu.Lock()
	answer.Wanted, answer.Refused = c.health.wanted, c.health.refused
	if c.view != nil && len(c.endpoints) > 0 {
		answer.State, answer.Snapshot, answer.Offsets = protocol.Serving, c.view.position.Snapshot, c.view.position.Offsets
	}
	c.mu.Unlock()
	respond(msg, answer)
}
