package watch

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/retry"
)

// firstRetry is how soon a failed poll is repeated, so that a brief outage does not cost a whole
// interval. The wait doubles from there.
const firstRetry = 50 * time.Millisecond

// Go runs f beside the caller. Stop ends f's context, and waits for it to return.
func Go(ctx context.Context, f func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var done sync.WaitGroup
	done.Go(func() { f(ctx) })
	return func() {
		cancel()
		done.Wait()
	}
}

// LoopsConfig says what to run loops for.
type LoopsConfig struct {
	Config
	// NATS, which may be nil, brings news sooner than the next poll.
	NATS *nats.Conn
	Poll time.Duration
	// Ready is told after each poll whether the store could be listed.
	Ready func(ok bool)
}

// Loop works on one collection until ctx ends, which it does when the collection is dropped. Refreshed
// receives at the start, and then when c's catalog has changed, which may be by the loop's own doing.
type Loop func(ctx context.Context, c *collection.Collection, refreshed <-chan struct{})

// RunLoops runs a loop for each collection, and reads its catalog again when it changes or is announced.
// When ctx ends it waits for the loops.
func RunLoops(ctx context.Context, cfg LoopsConfig, loop Loop) error {
	for _, name := range cfg.Collections {
		if err := protocol.CheckName(name); err != nil {
			return err
		}
	}
	watcher := New(cfg.Config)
	if cfg.NATS != nil {
		sub, err := cfg.NATS.Subscribe(protocol.Subject(protocol.AnyCollection, protocol.OpCatalog), func(m *nats.Msg) {
			watcher.Check(protocol.CollectionOf(m.Subject), nil)
		})
		if err != nil {
			return err
		}
		defer func() { _ = sub.Unsubscribe() }()
	}
	l := &loops{cfg: cfg, loop: loop, running: make(map[string]*runningLoop), backoff: retry.Policy{First: firstRetry, Longest: cfg.Poll}.Start()}
	watcher.Run(ctx, l)
	for _, r := range l.running {
		r.stop()
	}
	return nil
}

// loops is the Worker behind RunLoops.
type loops struct {
	cfg     LoopsConfig
	loop    Loop
	backoff *retry.Backoff // between polls that fail

	mu      sync.Mutex
	running map[string]*runningLoop
}

type runningLoop struct {
	c         *collection.Collection
	refreshed chan struct{}
	revision  int64 // of the catalog that the loop was last told of
	stop      func()
}

// Holds reads the catalog of a running loop again, and stops the loop if its collection was dropped.
func (l *loops) Holds(ctx context.Context, name string) (bool, error) {
	l.mu.Lock()
	r := l.running[name]
	l.mu.Unlock()
	if r == nil {
		return false, nil
	}
	cat, err := r.c.Refresh(ctx)
	if errors.Is(err, collection.ErrNotFound) {
		l.cfg.Logger.Info("collection dropped", "collection", name)
		r.stop()
		l.cfg.dropped(name) // the watcher would not see it if the name is in use again
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.running, name)
		return false, nil
	}
	if err == nil && cat.Revision != r.revision {
		r.revision = cat.Revision
		select {
		case r.refreshed <- struct{}{}:
		default: // the loop has yet to take the last one
		}
	}
	return true, err
}

func (l *loops) Start(ctx context.Context, c *collection.Collection) {
	cat := c.Catalog()
	r := &runningLoop{c: c, refreshed: make(chan struct{}, 1), revision: cat.Revision}
	r.refreshed <- struct{}{}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.running[cat.Name] = r
	r.stop = Go(ctx, func(ctx context.Context) { l.loop(ctx, c, r.refreshed) })
}

func (l *loops) Polled(ctx context.Context, result PollResult) time.Duration {
	l.cfg.Ready(result.Listed && ctx.Err() == nil)
	if result.Listed && len(result.Errors) == 0 {
		l.backoff.Reset()
		return l.cfg.Poll
	}
	return min(l.backoff.NextBackOff(), l.cfg.Poll)
}
