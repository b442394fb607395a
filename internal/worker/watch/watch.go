// Package watch finds the collections in a store as they come, change and go, for all three workers.
//
// A poll is one listing of the catalogs, whose tags show which have changed, so a collection at rest
// costs no request of its own. A Watcher checks those names, and any that it is asked to, and hands its
// Worker each collection that the worker does not hold yet. The query worker reads its collections'
// catalogs itself, and is its own Worker. Ingest and the builder leave that to RunLoops.
package watch

import (
	"context"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/objectstore"
)

const (
	// pageSize is how many objects S3 lists in one request.
	pageSize = 1000
	// restPerPage spaces out listings of several pages, so that the cost of polling does not grow with
	// the number of collections. Announcements make up for the delay.
	restPerPage = 2 * time.Second
)

// Config says what to watch.
type Config struct {
	Store objectstore.Store
	// Collections, if not empty, limits the watch to these names, which need not exist yet.
	Collections []string
	Logger      *slog.Logger
	// Dropped, if set, is told of a name whose collection was dropped: when the watch first lists it, and when
	// it happens. It may be told more than once, from any goroutine, and must not block.
	Dropped func(name string)
}

func (cfg Config) includes(name string) bool {
	return len(cfg.Collections) == 0 || slices.Contains(cfg.Collections, name)
}

// prefix returns what all the watched names start with, so that a watch of a few need not list them all.
func (cfg Config) prefix() string {
	if len(cfg.Collections) == 0 {
		return ""
	}
	prefix := cfg.Collections[0]
	for _, name := range cfg.Collections {
		for !strings.HasPrefix(name, prefix) {
			prefix = prefix[:len(prefix)-1]
		}
	}
	return prefix
}

func (cfg Config) dropped(name string) {
	if cfg.Dropped != nil {
		cfg.Dropped(name)
	}
}

// Worker holds the collections that a Watcher finds. Holds and Start are called for several names at once,
// and beside Polled, but for any one name the calls come one after another.
type Worker interface {
	// Holds reports whether the worker has a collection of this name. If not, the watcher opens it. It is called
	// when the name's catalog may have changed or gone, and after an error at each poll. Ctx has a time limit.
	Holds(ctx context.Context, name string) (bool, error)
	// Start takes a collection that has just been opened. Ctx is that of Run.
	Start(ctx context.Context, c *collection.Collection)
	// Polled is told how a poll went, and returns how long after its listing the next should come. The wait is
	// longer if there are very many names. The first call comes when the first listing's checks are over.
	Polled(ctx context.Context, result PollResult) time.Duration
}

// PollResult is how a poll went.
type PollResult struct {
	// Listed is false if there were no names to check, because the listing failed.
	Listed bool
	// Errors has one for each name that could not be checked, or whose check is overdue. A name with no
	// collection is not one.
	Errors []error
}

// Watcher checks names against the store.
type Watcher struct {
	cfg      Config
	gate     *Gate
	checking sync.WaitGroup

	mu      sync.Mutex
	names   map[string]*entry
	pending int                         // requests from Check that count towards maxPending
	launch  func(name string, e *entry) // starts a name's checks, and is nil outside Run
	logged  map[string]string           // the last error logged for each name, and under "" for the listing
}

// New returns a watcher, whose Check can be called before Run.
func New(cfg Config) *Watcher {
	return &Watcher{cfg: cfg, gate: NewStoreGate(), names: make(map[string]*entry), logged: make(map[string]string)}
}

// Run polls at once, and goes on until ctx ends. It outlasts store outages.
func (w *Watcher) Run(ctx context.Context, worker Worker) {
	defer w.startChecking(ctx, worker)()
	var first []*check
	for listed := false; ctx.Err() == nil; {
		tags, err := collection.Tags(ctx, w.cfg.Store, w.cfg.prefix())
		w.logOnce(ctx, "cannot list the collections", "", err)
		listedAt := time.Now()
		var result PollResult
		if err == nil {
			checks := w.checkChanged(tags)
			if !listed {
				listed, first = true, slices.Clone(checks)
			}
			result = PollResult{Listed: true, Errors: await(ctx, checks)}
		}
		// While one of the first checks hangs the worker is told nothing, but the other names are still polled.
		wait := restPerPage
		if first = slices.DeleteFunc(first, (*check).isOver); len(first) == 0 {
			wait = worker.Polled(ctx, result)
		}
		pause.For(ctx, max(wait, leastRest(len(tags)))-time.Since(listedAt))
	}
}

// leastRest returns the shortest wait after a listing of so many names.
func leastRest(names int) time.Duration {
	if names <= pageSize {
		return 0
	}
	return time.Duration((names+pageSize-1)/pageSize) * restPerPage
}

// logOnce logs an error unless it is the same as the name's last, so that an outage is not logged at every poll.
func (w *Watcher) logOnce(ctx context.Context, message, name string, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if err == nil {
		delete(w.logged, name)
		return
	}
	if ctx.Err() != nil || w.logged[name] == err.Error() {
		return
	}
	if len(w.logged) >= len(w.names)+maxPending {
		clear(w.logged)
	}
	w.logged[name] = err.Error()
	w.cfg.Logger.Warn(message, "collection", name, "error", err)
}
