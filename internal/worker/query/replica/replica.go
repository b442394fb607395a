package replica

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/worker/query/admit"
	"github.com/cairn-search/cairn/internal/worker/query/audit"
)

// Replica is one incarnation of a collection in this worker: what its follower shares with requests.
type Replica struct {
	Name, Incarnation string
	// Local and Remote are the shards that this worker does and does not hold, in order.
	Local, Remote []int
	Account       *admit.Account
	Audits        *audit.Ledger

	set      *Set
	source   *collection.Collection
	log      *slog.Logger
	ctx      context.Context
	end      context.CancelCauseFunc
	retained retained

	// removed is closed once the set has let go of the replica, and replaced once it has then looked
	// for another collection of the same name.
	removed, replaced chan struct{}
	replaceErr        error // why that look failed

	// These rouse the follower: to read the catalog, to read segments, to load the collection if it is
	// asleep, and to look again at what it shares with others.
	catalogChanged, announced, needed, nudged chan struct{}
	waiters                                   atomic.Int32 // the requests that wait for a write

	// Whoever holds confirming may read the catalog for a request, and use confirmed: when the last such read began.
	confirming chan struct{}
	confirmed  time.Time

	listenerMu sync.Mutex
	listener   Listener    // nil once it has been closed
	listening  atomic.Bool // whether it is open

	mu          sync.Mutex
	view        *View             // nil until caught up, and in sleep
	position    protocol.Position // of the last view, which no later one falls short of; only the follower changes it
	news        chan struct{}     // if not nil, closed at the next change of view or failed load
	segments    map[int32]int64   // the announced end of each partition
	catalogNews time.Time         // when a change was last announced
	health      health
}

func newReplica(lifetime context.Context, s *Set, source *collection.Collection) *Replica {
	cat := source.Catalog()
	r := &Replica{
		Name: cat.Name, Incarnation: cat.ID, Account: s.cfg.Queue.NewAccount(),
		set: s, source: source, log: s.cfg.Logger.With("collection", cat.Name),
		removed: make(chan struct{}), replaced: make(chan struct{}), confirming: make(chan struct{}, 1),
		catalogChanged: make(chan struct{}, 1), announced: make(chan struct{}, 1), needed: make(chan struct{}, 1), nudged: make(chan struct{}, 1),
		segments: map[int32]int64{}, retained: retained{versions: map[int64]*retainedVersion{}},
	}
	r.ctx, r.end = context.WithCancelCause(lifetime)
	for n := range cat.Shards {
		if len(s.cfg.Shards) > 0 && !slices.Contains(s.cfg.Shards, n) {
			r.Remote = append(r.Remote, n)
			continue
		}
		// Until the first load, the replica stands where the serving version does, without the log.
		at := protocol.Position{Snapshot: cat.Serving, Offsets: cat.Covered(cat.ServingPart(n)).Offsets()}
		if r.Local != nil {
			at.Lower(r.position)
		}
		r.Local, r.position = append(r.Local, n), at
	}
	r.Audits = s.cfg.Auditor.NewLedger(auditedRows{r}, float64(len(r.Local))/float64(cat.Shards))
	r.listener = s.cfg.NewListener(r)
	return r
}

// Catalog returns the newest that has been read. Its schema and its number of shards never change.
func (r *Replica) Catalog() *collection.Catalog { return r.source.Catalog() }

// Context ends when the collection is dropped or the worker stops. Its cause is the client's error.
func (r *Replica) Context() context.Context { return r.ctx }

// drop ends a collection that the store no longer has.
func (r *Replica) drop() {
	r.end(protocol.Errorf(protocol.NotFound, "collection %q was dropped", r.Name))
}

// Dropped reports whether the collection has been found to be gone.
func (r *Replica) Dropped() bool { return errors.Is(context.Cause(r.ctx), protocol.NotFound) }

// signal wakes the reader of a channel with room for one.
func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// tellListener calls the listener, unless it has been closed.
func (r *Replica) tellListener(call func(Listener)) {
	r.listenerMu.Lock()
	defer r.listenerMu.Unlock()
	if r.listener != nil {
		call(r.listener)
	}
}

func (r *Replica) listen() {
	r.tellListener(func(l Listener) {
		if !r.listening.Load() {
			l.Open()
			r.listening.Store(true)
		}
	})
}

func (r *Replica) stopListening() {
	r.tellListener(func(l Listener) {
		r.listener = nil
		r.listening.Store(false)
		l.Close()
	})
}

// publish takes over the caller's reference to v, and makes v what requests see.
func (r *Replica) publish(v *View) {
	r.mu.Lock()
	old := r.view
	r.view = v
	if v != nil {
		r.position = v.Position
	}
	r.tellWaiters()
	r.mu.Unlock()
	if old != nil {
		old.Release()
	}
}

// tellWaiters has waiting requests look again. The caller holds the lock.
func (r *Replica) tellWaiters() {
	if r.news != nil {
		close(r.news)
		r.news = nil
	}
}

// Loaded reports whether there is a view to answer from.
func (r *Replica) Loaded() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.view != nil
}

// takeAnnounced returns the end of each partition that has been announced since the last call.
func (r *Replica) takeAnnounced() map[int32]int64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	ends := r.segments
	r.segments = map[int32]int64{}
	return ends
}
