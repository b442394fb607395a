package replica

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/worker/watch"
)

const (
	// A listing costs more than a read, and new collections are announced.
	pollsPerListing = 5
	// loadedAtStart bounds start-up, which would otherwise load thousands of collections only to let them sleep.
	loadedAtStart = 32
	// If the first poll finds nothing more for this long, some catalog's read is hanging. The other
	// collections do not wait for it.
	stalledAfter = time.Second
	// readyCheck is short because it reads only memory, and delays readiness by up to its length.
	readyCheck = 5 * time.Millisecond
)

// Run takes on each collection that appears, until ctx ends. Each goes on until lifetime does. It calls ready once those
// that existed at the start are served, or cannot be.
func (s *Set) Run(ctx, lifetime context.Context, ready func()) {
	start := &starter{set: s, lifetime: lifetime, ready: ready}
	start.stalled = time.AfterFunc(stalledAfter, func() {
		start.mu.Lock()
		defer start.mu.Unlock()
		start.placeFound()
	})
	defer start.stalled.Stop()
	s.watcher.Run(ctx, start)
	start.readying.Wait() // so that ready is not called after the return
}

// starter is the set as a watch.Worker. An awake collection's follower polls its own catalog,
// so the watcher's news matters most to those that sleep.
type starter struct {
	set      *Set
	ready    func()
	lifetime context.Context
	readying sync.WaitGroup
	stalled  *time.Timer // places what has been found, if the first poll does not end

	mu      sync.Mutex
	listed  bool       // whether a poll has reached the store for every name
	found   []*Replica // before that, those that have been neither woken nor left asleep
	initial []*Replica // and those that were woken, which readiness waits for
}

// Holds reads the catalog itself, rather than leave that to the follower, because the watcher tells of a
// change only once. So a failure is retried, and a name that was dropped and used again is opened.
func (s *starter) Holds(ctx context.Context, name string) (bool, error) {
	r := s.set.Find(name)
	if r == nil {
		return false, nil
	}
	if _, err := r.source.Refresh(ctx); !errors.Is(err, collection.ErrNotFound) {
		signal(r.nudged)
		return true, err
	}
	r.drop()
	select {
	case <-r.removed:
		return false, nil
	case <-ctx.Done():
		return true, ctx.Err()
	}
}

func (s *starter) Start(_ context.Context, source *collection.Collection) {
	r := s.set.add(s.lifetime, source)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.listed {
		signal(r.needed)
	} else {
		s.found = append(s.found, r)
		s.stalled.Reset(stalledAfter)
	}
}

func (s *starter) Polled(ctx context.Context, result watch.PollResult) time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.placeFound()
	transient := func(err error) bool { return !isPermanent(err) }
	if !result.Listed || slices.ContainsFunc(result.Errors, transient) {
		return s.set.cfg.Poll
	}
	if !s.listed {
		initial := s.initial
		s.listed, s.initial = true, nil
		s.readying.Go(func() { s.becomeReady(ctx, initial) })
	}
	return pollsPerListing * s.set.cfg.Poll
}

// placeFound wakes the largest of the collections that were there at the start, since a request would
// wait longest for those. Each takes requests once it is loaded. The others take them at once, asleep.
// The caller holds the lock.
func (s *starter) placeFound() {
	sizes := make(map[*Replica]int64, len(s.found))
	for _, r := range s.found {
		sizes[r] = r.walkBytes(r.source.Catalog())
	}
	slices.SortFunc(s.found, func(a, b *Replica) int { return cmp.Or(cmp.Compare(sizes[b], sizes[a]), cmp.Compare(a.Name, b.Name)) })
	for _, r := range s.found {
		switch {
		case len(r.Local) == 0:
		case (len(s.initial) < loadedAtStart || s.set.cfg.SleepAfter == NeverSleep) && s.set.memory.reserve(r, sizes[r]):
			s.initial = append(s.initial, r)
			signal(r.needed)
		default:
			r.listen()
		}
	}
	s.found = nil
}

// becomeReady reports the worker ready once each of the collections is served, or cannot be.
func (s *starter) becomeReady(ctx context.Context, initial []*Replica) {
	for ; ctx.Err() == nil; pause.For(ctx, readyCheck) {
		initial = slices.DeleteFunc(initial, func(r *Replica) bool { return r.listening.Load() || r.ctx.Err() != nil || r.Report().Refused != "" })
		if len(initial) == 0 {
			s.ready()
			return
		}
	}
}
