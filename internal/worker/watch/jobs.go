package watch

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
)

// firstRetry is how soon a failed poll is repeated, so that a brief outage does not cost a whole
// interval. The wait doubles from there.
const firstRetry = 50 * time.Millisecond

// JobsConfig says what to run jobs for.
type JobsConfig struct {
	Config
	// NATS, which may be nil, brings news sooner than the next poll.
	NATS *nats.Conn
	Poll time.Duration
	// Ready is told after each poll whether the store could be listed.
	Ready func(ok bool)
}

// Job works on one collection until ctx ends, which it does when the collection is dropped. Refreshed
// receives at the start, and then when c's catalog has changed, which may be by the job's own doing.
type Job func(ctx context.Context, c *collection.Collection, refreshed <-chan struct{})

// RunJobs runs a job for each collection, and reads its catalog again when it changes or is announced.
// When ctx ends it waits for the jobs.
func RunJobs(ctx context.Context, cfg JobsConfig, job Job) error {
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
	j := &jobs{cfg: cfg, job: job, running: make(map[string]*runningJob), retry: firstRetry}
	watcher.Run(ctx, j)
	for _, r := range j.running {
		r.stop()
	}
	return nil
}

// jobs is the Worker behind RunJobs.
type jobs struct {
	cfg   JobsConfig
	job   Job
	retry time.Duration // the wait after the next poll, should it fail

	mu      sync.Mutex
	running map[string]*runningJob
}

type runningJob struct {
	c         *collection.Collection
	refreshed chan struct{}
	revision  int64 // of the catalog that the job was last told of
	cancel    context.CancelFunc
	done      sync.WaitGroup
}

func (r *runningJob) stop() {
	r.cancel()
	r.done.Wait()
}

// Holds reads the catalog of a running job again, and stops the job if its collection was dropped.
func (j *jobs) Holds(ctx context.Context, name string) (bool, error) {
	j.mu.Lock()
	r := j.running[name]
	j.mu.Unlock()
	if r == nil {
		return false, nil
	}
	cat, err := r.c.Refresh(ctx)
	if errors.Is(err, collection.ErrNotFound) {
		j.cfg.Logger.Info("collection dropped", "collection", name)
		r.stop()
		j.cfg.dropped(name) // the watcher would not see it if the name is in use again
		j.mu.Lock()
		defer j.mu.Unlock()
		delete(j.running, name)
		return false, nil
	}
	if err == nil && cat.Revision != r.revision {
		r.revision = cat.Revision
		select {
		case r.refreshed <- struct{}{}:
		default: // the job has yet to take the last one
		}
	}
	return true, err
}

func (j *jobs) Start(ctx context.Context, c *collection.Collection) {
	ctx, cancel := context.WithCancel(ctx)
	cat := c.Catalog()
	r := &runningJob{c: c, refreshed: make(chan struct{}, 1), revision: cat.Revision, cancel: cancel}
	r.refreshed <- struct{}{}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.running[cat.Name] = r
	r.done.Go(func() { j.job(ctx, c, r.refreshed) })
}

func (j *jobs) Polled(ctx context.Context, result PollResult) time.Duration {
	j.cfg.Ready(result.Listed && ctx.Err() == nil)
	if result.Listed && len(result.Errors) == 0 {
		j.retry = firstRetry
		return j.cfg.Poll
	}
	wait := min(j.retry, j.cfg.Poll)
	j.retry = min(2*j.retry, j.cfg.Poll)
	return wait
}
