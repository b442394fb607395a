package dev

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync"

	"github.com/cairn-search/cairn/internal/worker/builder"
	"github.com/cairn-search/cairn/internal/worker/ingest"
	"github.com/cairn-search/cairn/internal/worker/query"
	"github.com/cairn-search/cairn/internal/worker/service"
)

// Worker names one of the stack's workers.
type Worker string

// The workers.
const (
	Ingest  Worker = "ingest"
	Builder Worker = "builder"
	Query   Worker = "query"
)

var workers = []Worker{Ingest, Builder, Query}

// Stop ends a worker, if it runs, and waits for it.
func (s *Stack) Stop(w Worker) {
	s.mu.Lock()
	stop := s.running[w]
	delete(s.running, w)
	s.mu.Unlock()
	if stop != nil {
		stop()
	}
}

// Restart stops a worker if it runs, starts it with nothing in memory, and waits until it is ready.
func (s *Stack) Restart(ctx context.Context, w Worker) error {
	s.Stop(w)
	life, cancel := context.WithCancel(context.WithoutCancel(ctx))
	ready, ended := make(chan struct{}), make(chan struct{})
	setReady := sync.OnceFunc(func() { close(ready) })
	var err error
	go func() {
		defer close(ended)
		err = s.run(life, w, func(ok bool) {
			if ok {
				setReady()
			}
		})
		err = fmt.Errorf("the %s worker stopped: %w", w, cmp.Or(err, errors.New("it gave no reason")))
		if life.Err() == nil {
			select {
			case s.failed <- err:
			default:
			}
		}
	}()
	s.mu.Lock()
	s.running[w] = func() { cancel(); <-ended }
	s.mu.Unlock()
	select {
	case <-ready:
		return nil
	case <-ended:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// run gives a worker connections of its own, as it would have in its own process.
func (s *Stack) run(ctx context.Context, w Worker, ready func(bool)) error {
	log := s.opts.Logger.With("worker", string(w))
	store, err := s.Store.Open()
	if err != nil {
		return err
	}
	conn, err := s.NATS.Connect("cairn-"+string(w), log)
	if err != nil {
		return err
	}
	defer conn.Close()
	switch w {
	case Ingest:
		cfg := s.opts.Ingest
		cfg.Store, cfg.NATS, cfg.Logger, cfg.Ready = store, conn, log, ready
		if cfg.Kafka, err = s.Kafka.Open(log); err != nil {
			return err
		}
		defer cfg.Kafka.Close()
		return ingest.Run(ctx, cfg)
	case Builder:
		cfg := s.opts.Builder
		cfg.Store, cfg.NATS, cfg.Logger, cfg.Ready = store, conn, log, ready
		cfg.CacheDir, cfg.Threads = cmp.Or(cfg.CacheDir, s.path("cache")), cmp.Or(cfg.Threads, BuildThreads())
		return builder.Run(ctx, cfg)
	case Query:
		cfg := s.opts.Query
		cfg.Store, cfg.NATS, cfg.Logger, cfg.Ready = store, conn, log, ready
		cfg.CacheDir, cfg.Version = cmp.Or(cfg.CacheDir, s.path("cache")), service.Version()
		return query.Run(ctx, cfg)
	}
	return errors.New("there is no such worker")
}

// BuildThreads is the builder's default. It shares this process, so it leaves a core for ingest and searches.
func BuildThreads() int { return max(runtime.GOMAXPROCS(0)-1, 1) }
