package query

import (
	"context"
	"errors"
	"fmt"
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
	id     string // of the incarnation
	// local and remote are the shards that this worker does and does not hold, in order.
	local, remote []int
	// ctx ends when the collection is dropped or the worker stops. Its cause is the client's error.
	ctx context.Context
	end context.CancelCauseFunc

	// closed is closed once the worker has let go of the collection, and replaced once it has then looked
	// for another of the same name.
	closed, replaced chan struct{}
	replaceErr       error // why that look failed

	// These rouse the follower: to read the catalog, to read segments, to load the collection if it is
	// asleep, and to look again at what it shares with others.
	catalogChanged, announced, needed, nudged chan struct{}
	waiters                                   atomic.Int32 // the requests that wait for a write
	usage                                     usage
	retained                                  retained
	audits                                    *audit.Ledger

	// Whoever holds confirming may read the catalog for a request, and use confirmed: when the last such read began.
	confirming chan struct{}
	confirmed  time.Time

	mu           sync.Mutex
	view         *view             // nil until caught up, and in sleep
	position     protocol.Position // of the last view, which no later one falls short of; only the follower changes it
	news         chan struct{}     // if not nil, closed at the next change of view or failed load
	segments     map[int32]int64   // the announced end of each partition
	catalogNews  time.Time         // when a change was last announced
	health       health
	endpoints    []*endpoint
	unsubscribed bool // set by stopListening, after which listen does nothing
}

// health is what the follower has to say about itself.
type health struct {
	wanted   int64
	refused  string
	problems []string
	asleep   bool
	cutOff   bool      // the last read of the store failed
	synced   time.Time // when the store was last read in full
	// loadErr is why the last load failed, if requests cannot do without one.
	loadErr error
}

// serve takes on a collection, which starts asleep and takes no requests yet.
func (w *worker) serve(lifetime context.Context, source *collection.Collection) *served {
	cat := source.Catalog()
	c := &served{
		worker: w, source: source, name: cat.Name, id: cat.ID, confirming: make(chan struct{}, 1),
		closed: make(chan struct{}), replaced: make(chan struct{}),
		catalogChanged: make(chan struct{}, 1), announced: make(chan struct{}, 1), needed: make(chan struct{}, 1), nudged: make(chan struct{}, 1),
		segments: map[int32]int64{}, retained: retained{versions: map[int64]*retainedVersion{}},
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
	c.position = c.builtPosition(cat)
	f := newFollower(c)
	w.mu.Lock()
	w.collections[c.name] = c
	w.mu.Unlock()
	w.followers.Go(func() {
		f.run()
		c.close()
	})
	return c
}

// builtPosition returns how far the serving version takes the worker's shards, without the log.
func (c *served) builtPosition(cat *collection.Catalog) (least protocol.Position) {
	for i, n := range c.local {
		at := protocol.Position{Snapshot: cat.Serving, Offsets: cat.Covered(cat.ServingPart(n)).Offsets()}
		if i == 0 {
			least = at
		} else {
			least.Lower(at)
		}
	}
	return least
}

// drop ends a collection that the store no longer has.
func (c *served) drop() {
	c.end(protocol.Errorf(protocol.NotFound, "collection %q was dropped", c.name))
}

func (c *served) dropped() bool { return errors.Is(context.Cause(c.ctx), protocol.NotFound) }

func (c *served) close() {
	w := c.worker
	if c.dropped() {
		w.Logger.Info("the collection was dropped", "collection", c.name)
	}
	c.stopListening()
	c.publish(nil)
	c.retained.close()
	w.memory.leave(c)
	w.metrics.forget(c.name)
	w.mu.Lock()
	delete(w.collections, c.name)
	w.mu.Unlock()
	close(c.closed)
	w.watcher.Check(c.name, func(err error) { // the name may be in use again
		c.replaceErr = err
		close(c.replaced)
	})
}

// signal wakes the reader of a channel with room for one.
func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (c *served) shardCount() int { return len(c.local) + len(c.remote) }

// acquire pins the current view, or returns nil if there is none.
func (c *served) acquire() *view {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.view != nil {
		c.view.refs.Add(1)
	}
	return c.view
}

// publish takes over the caller's reference to v, and makes v what requests see.
func (c *served) publish(v *view) {
	c.mu.Lock()
	old := c.view
	c.view = v
	if v != nil {
		c.position = v.position
	}
	c.tellWaiters()
	c.mu.Unlock()
	if old != nil {
		old.release()
	}
}

// tellWaiters has waiting requests look again. The caller holds the lock.
func (c *served) tellWaiters() {
	if c.news != nil {
		close(c.news)
		c.news = nil
	}
}

// loaded reports whether there is a view to answer from.
func (c *served) loaded() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.view != nil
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
	_, missed := c.audits.Report()
	c.mu.Lock()
	defer c.mu.Unlock()
	problems := append(append([]string{}, c.health.problems...), missed...)
	if since := time.Since(c.health.synced); since > staleAfter+c.worker.Poll && !c.health.asleep {
		problems = append(problems, fmt.Sprintf("query worker %s last read the store %v ago, so its answers may be stale",
			c.worker.id, since.Round(time.Second)))
	}
	return problems
}

// startupDone reports whether waiting for the collection to be served is over, one way or another.
func (c *served) startupDone() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.endpoints) > 0 || c.health.refused != "" || c.ctx.Err() != nil
}

// serving reports whether the worker answers for the collection, which it does in sleep too. The caller
// holds the lock.
func (c *served) serving() bool {
	return len(c.endpoints) > 0 && (c.view != nil || c.health.loadErr == nil)
}

// answerRollCall answers msg. A worker with none of the shards has nothing to say.
func (c *served) answerRollCall(msg *nats.Msg) {
	if len(c.local) == 0 {
		return
	}
	answer := protocol.Worker{ID: c.worker.id, State: protocol.Loading, Shards: c.local, Incarnation: c.id, Problems: c.problems()}
	c.mu.Lock()
	answer.Wanted, answer.Refused = c.health.wanted, c.health.refused
	if c.serving() {
		answer.State, answer.Snapshot, answer.Offsets = protocol.Serving, c.position.Snapshot, c.position.Offsets
	}
	c.mu.Unlock()
	respond(msg, answer)
}
