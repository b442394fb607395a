package query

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

// watchStore serves each collection that appears until ctx ends. Each goes on until lifetime does.
func (w *worker) watchStore(ctx, lifetime context.Context) {
	s := &starter{worker: w, lifetime: lifetime}
	s.stalled = time.AfterFunc(stalledAfter, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.placeFound()
	})
	defer s.stalled.Stop()
	w.watcher.Run(ctx, s)
	s.readying.Wait() // so that Ready(true) cannot follow Ready(false)
}

// starter is the query worker as a watch.Worker. An awake collection's follower polls its own catalog,
// so the watcher's news matters most to those that sleep.
type starter struct {
	worker   *worker
	lifetime context.Context
	readying sync.WaitGroup
	stalled  *time.Timer // places what has been found, if the first poll does not end

	mu      sync.Mutex
	listed  bool      // whether a poll has reached the store for every name
	found   []*served // before that, those that have been neither woken nor left asleep
	initial []*served // and those that were woken, which readiness waits for
}

// Holds reads the catalog itself, rather than leave that to the follower, because the watcher tells of a
// change only once. So a failure is retried, and a name that was dropped and used again is opened.
func (s *starter) Holds(ctx context.Context, name string) (bool, error) {
	c := s.worker.find(name)
	if c == nil {
		return false, nil
	}
	if _, err := c.source.Refresh(ctx); !errors.Is(err, collection.ErrNotFound) {
		signal(c.nudged)
		return true, err
	}
	c.drop()
	select {
	case <-c.closed:
		return false, nil
	case <-ctx.Done():
		return true, ctx.Err()
	}
}

func (s *starter) Start(_ context.Context, source *collection.Collection) {
	c := s.worker.serve(s.lifetime, source)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.listed {
		signal(c.needed)
	} else {
		s.found = append(s.found, c)
		s.stalled.Reset(stalledAfter)
	}
}

func (s *starter) Polled(ctx context.Context, result watch.PollResult) time.Duration {
	w := s.worker
	s.mu.Lock()
	defer s.mu.Unlock()
	s.placeFound()
	transient := func(err error) bool { return !isPermanent(err) }
	if !result.Listed || slices.ContainsFunc(result.Errors, transient) {
		return w.Poll
	}
	if !s.listed {
		initial := s.initial
		s.listed, s.initial = true, nil
		s.readying.Go(func() { w.becomeReady(ctx, initial) })
	}
	return pollsPerListing * w.Poll
}

// placeFound wakes the largest of the collections that were there at the start, since a request would
// wait longest for those. Each takes requests once it is loaded. The others take them at once, asleep.
// The caller holds the lock.
func (s *starter) placeFound() {
	w := s.worker
	sizes := make(map[*served]int64, len(s.found))
	for _, c := range s.found {
		sizes[c] = c.walkBytes(c.source.Catalog())
	}
	slices.SortFunc(s.found, func(a, b *served) int { return cmp.Or(cmp.Compare(sizes[b], sizes[a]), cmp.Compare(a.name, b.name)) })
	for _, c := range s.found {
		switch {
		case len(c.local) == 0:
		case (len(s.initial) < loadedAtStart || w.SleepAfter == NeverSleep) && w.memory.reserve(c, sizes[c]):
			s.initial = append(s.initial, c)
			signal(c.needed)
		default:
			c.listen()
		}
	}
	s.found = nil
}

func (cfg Config) watchConfig() watch.Config {
	return watch.Config{Store: cfg.Store, Collections: cfg.Collections, Logger: cfg.Logger}
}

// becomeReady reports the worker ready once each of the collections is served, or cannot be.
func (w *worker) becomeReady(ctx context.Context, initial []*served) {
	for ctx.Err() == nil {
		initial = slices.DeleteFunc(initial, (*served).startupDone)
		if len(initial) == 0 {
			w.flush()
			w.Logger.Info("query worker is ready", "id", w.id)
			w.Ready(true)
			return
		}
		pause.For(ctx, readyCheck)
	}
}
