// Package watch finds the collections in a store as they come and go, for all three workers.
//
// A Watcher looks at names, when it polls and when it is asked to, and hands its Worker each
// collection that the worker does not hold yet. The query worker reads its collections' catalogs
// itself, and is its own Worker. Ingest and the builder leave that to RunJobs.
package watch

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/objectstore"
)

// maxPending bounds what is kept about names that came from outside, since anybody who can publish
// to NATS can have any name checked.
const maxPending = 256

// Config says what to watch.
type Config struct {
	Store objectstore.Store
	// Collections, if not empty, limits the watch to these names, which need not exist yet.
	Collections []string
	Logger      *slog.Logger
}

// Names returns the names that the watch is limited to, or else lists the store.
func (cfg Config) Names(ctx context.Context) ([]string, error) {
	if len(cfg.Collections) > 0 {
		return cfg.Collections, nil
	}
	return collection.Names(ctx, cfg.Store)
}

func (cfg Config) includes(name string) bool {
	return len(cfg.Collections) == 0 || slices.Contains(cfg.Collections, name)
}

// Worker holds the collections that a Watcher finds. Only the goroutine of Run calls it.
type Worker interface {
	// Names returns the names that a poll should check.
	Names(ctx context.Context) ([]string, error)
	// Holds reports whether the worker has a collection of this name. If not, the watcher opens it.
	Holds(ctx context.Context, name string) (bool, error)
	// Start takes a collection that has just been opened.
	Start(ctx context.Context, c *collection.Collection)
	// Polled is told how a poll went, and returns how long to wait for the next.
	Polled(ctx context.Context, result PollResult) time.Duration
}

// PollResult is how a poll went.
type PollResult struct {
	// Listed is false if there were no names to check, because Worker.Names failed.
	Listed bool
	// Errors has one for each name that could not be checked. A name with no collection is not one.
	Errors []error
}

// Watcher checks names against the store, one at a time.
type Watcher struct {
	cfg      Config
	requests chan request
	polled   int               // how many names the last successful listing had
	logged   map[string]string // the last error logged for each name, and under "" for the listing
}

type request struct {
	name string
	done func(error)
}

// New returns a watcher, whose Check can be called before Run.
func New(cfg Config) *Watcher {
	return &Watcher{cfg: cfg, requests: make(chan request, maxPending), logged: make(map[string]string)}
}

// Check asks for a name to be checked ahead of the next poll, and does not wait. Done, if not nil, is
// told the outcome, which is no error if there is no such collection. The request is dropped, and done
// is never called, if the name is not watched or too many requests are pending.
func (w *Watcher) Check(name string, done func(error)) {
	if protocol.CheckName(name) != nil || !w.cfg.includes(name) {
		return
	}
	select {
	case w.requests <- request{name, done}:
	default: // the next poll finds the collection
	}
}

// Run polls at once, and goes on until ctx ends. It outlasts store outages.
func (w *Watcher) Run(ctx context.Context, worker Worker) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-timer.C:
			result := w.poll(ctx, worker)
			timer.Reset(worker.Polled(ctx, result))
		case r := <-w.requests:
			err := w.check(ctx, worker, r.name)
			if r.done != nil {
				r.done(err)
			}
		}
	}
}

func (w *Watcher) poll(ctx context.Context, worker Worker) PollResult {
	names, err := worker.Names(ctx)
	w.logOnce(ctx, "cannot list the collections", "", err)
	if err != nil {
		return PollResult{}
	}
	w.polled = len(names)
	result := PollResult{Listed: true}
	for _, name := range names {
		if !w.cfg.includes(name) {
			continue
		}
		if err := w.check(ctx, worker, name); err != nil {
			result.Errors = append(result.Errors, err)
		}
	}
	return result
}

// check starts the collection that has this name, if there is one and the worker does not hold it.
func (w *Watcher) check(ctx context.Context, worker Worker, name string) error {
	held, err := worker.Holds(ctx, name)
	if held || err != nil {
		w.logOnce(ctx, "cannot read the store", name, err)
		return err
	}
	c, err := collection.Open(ctx, w.cfg.Store, name)
	if err == nil {
		worker.Start(ctx, c)
	} else if errors.Is(err, collection.ErrNotFound) {
		err = nil
	}
	w.logOnce(ctx, "cannot open a collection", name, err)
	return err
}

// logOnce logs an error unless it is the same as the name's last, so that an outage is not logged at every poll.
func (w *Watcher) logOnce(ctx context.Context, message, name string, err error) {
	if err == nil {
		delete(w.logged, name)
		return
	}
	if ctx.Err() != nil || w.logged[name] == err.Error() {
		return
	}
	if len(w.logged) >= w.polled+maxPending {
		clear(w.logged)
	}
	w.logged[name] = err.Error()
	w.cfg.Logger.Warn(message, "collection", name, "error", err)
}
