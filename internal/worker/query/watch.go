package query

import (
	"context"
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
	// readyCheck is short because it reads only memory, and delays readiness by up to its length.
	readyCheck = 5 * time.Millisecond
)

// watchStore serves each collection that appears until ctx ends. Each goes on until lifetime does.
func (w *worker) watchStore(ctx, lifetime context.Context) {
	s := &starter{worker: w, lifetime: lifetime}
	w.watcher.Run(ctx, s)
	s.readying.Wait() // so that Ready(true) cannot follow Ready(false)
}

// starter is the query worker as a watch.Worker. It only starts collections: each one's follower reads
// its catalog from then on, and ends it when it is dropped.
type starter struct {
	worker   *worker
	lifetime context.Context
	listed   bool // whether a poll has reached the store for every name
	readying sync.WaitGroup
}

func (s *starter) Names(ctx context.Context) ([]string, error) {
	return s.worker.watchConfig().Names(ctx)
}

func (s *starter) Holds(_ context.Context, name string) (bool, error) {
	return s.worker.find(name) != nil, nil
}

func (s *starter) Start(_ context.Context, c *collection.Collection) { s.worker.serve(s.lifetime, c) }

func (s *starter) Polled(ctx context.Context, result watch.PollResult) time.Duration {
	w := s.worker
	transient := func(err error) bool { return !isPermanent(err) }
	if !result.Listed || slices.ContainsFunc(result.Errors, transient) {
		return w.Poll
	}
	if !s.listed {
		s.listed = true
		initial := w.all()
		s.readying.Go(func() { w.becomeReady(ctx, initial) })
	}
	return pollsPerListing * w.Poll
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
