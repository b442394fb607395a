// Package watch runs a job for each collection in a store, as collections come and go.
package watch

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/objectstore"
)

// firstRetry is how soon a failed poll is repeated.
const firstRetry = 50 * time.Millisecond

// Config says what to watch.
type Config struct {
	Store objectstore.Store
	// NATS, which may be nil, brings news sooner than the next poll.
	NATS *nats.Conn
	// Collections limits the watch to these names, which need not exist yet.
	Collections []string
	Poll        time.Duration
	Logger      *slog.Logger
	// Polled is told after each poll whether the store could be listed.
	Polled func(ok bool)
}

// Job works on one collection until ctx ends, which it does when the collection is dropped. Refreshed
// receives after each new read of c's catalog.
type Job func(ctx context.Context, c *collection.Collection, refreshed <-chan struct{})

type running struct {
	c         *collection.Collection
	refreshed chan struct{}
	stop      func() // also waits
}

type watcher struct {
	Config
	job    Job
	jobs   map[string]*running
	failed map[string]string // the last error logged for each name
}

// Run starts and stops jobs until ctx ends, and then waits for them. It outlasts store outages.
func Run(ctx context.Context, cfg Config, job Job) error {
	for _, name := range cfg.Collections {
		if err := protocol.CheckName(name); err != nil {
			return err
		}
	}
	news := make(chan string, 256)
	if cfg.NATS != nil {
		sub, err := cfg.NATS.Subscribe(protocol.Subject(protocol.AnyCollection, protocol.OpCatalog), func(m *nats.Msg) {
			select {
			case news <- protocol.CollectionOf(m.Subject):
			default: // the poll will find it
			}
		})
		if err != nil {
			return err
		}
		defer func() { _ = sub.Unsubscribe() }()
	}
	w := &watcher{Config: cfg, job: job, jobs: make(map[string]*running), failed: make(map[string]string)}
	defer func() {
		for _, r := range w.jobs {
			r.stop()
		}
	}()
	timer := time.NewTimer(0)
	defer timer.Stop()
	for retry := firstRetry; ; {
		select {
		case <-ctx.Done():
			return nil
		case <-timer.C:
			if w.poll(ctx); len(w.failed) == 0 {
				retry = firstRetry
				timer.Reset(cfg.Poll)
			} else {
				timer.Reset(min(retry, cfg.Poll))
				retry = min(2*retry, cfg.Poll)
			}
		case name := <-news:
			if protocol.CheckName(name) == nil {
				w.check(ctx, name)
			}
		}
	}
}

func (w *watcher) poll(ctx context.Context) {
	names, err := collection.Names(ctx, w.Store)
	w.report(ctx, "", err)
	if err == nil {
		names = slices.AppendSeq(names, maps.Keys(w.jobs)) // a catalog may have been deleted by hand
		slices.Sort(names)
		for _, name := range slices.Compact(names) {
			w.check(ctx, name)
		}
	}
	w.Polled(err == nil && ctx.Err() == nil)
}

// check brings one name's job in line with its catalog.
func (w *watcher) check(ctx context.Context, name string) {
	if len(w.Collections) > 0 && !slices.Contains(w.Collections, name) {
		return
	}
	if r := w.jobs[name]; r != nil {
		_, err := r.c.Refresh(ctx)
		if !errors.Is(err, collection.ErrNotFound) {
			if w.report(ctx, name, err); err == nil {
				select {
				case r.refreshed <- struct{}{}:
				default:
				}
			}
			return
		}
		w.Logger.Info("collection dropped", "collection", name)
		r.stop()
		delete(w.jobs, name)
	}
	c, err := collection.Open(ctx, w.Store, name)
	if errors.Is(err, collection.ErrNotFound) {
		w.report(ctx, name, nil)
		return
	}
	if w.report(ctx, name, err); err != nil {
		return
	}
	ctx, cancel := context.WithCancel(ctx)
	var done sync.WaitGroup
	r := &running{c: c, refreshed: make(chan struct{}, 1), stop: func() { cancel(); done.Wait() }}
	r.refreshed <- struct{}{}
	w.jobs[name] = r
	done.Go(func() { w.job(ctx, c, r.refreshed) })
}

// report logs an error once, and not at every poll.
func (w *watcher) report(ctx context.Context, name string, err error) {
	switch {
	case err == nil:
		delete(w.failed, name)
	case ctx.Err() == nil && w.failed[name] != err.Error():
		w.failed[name] = err.Error()
		w.Logger.Warn("cannot read the store", "collection", name, "error", err)
	}
}
