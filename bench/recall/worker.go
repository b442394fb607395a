package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/cli/embedded"
	queryworker "github.com/cairn-search/cairn/internal/worker/query"
)

// worker is a query worker with a NATS server to itself, and a client of it.
type worker struct {
	*store
	client  *client.Client
	closers []func()
}

// withoutAudits makes a worker to which every query is the first.
var withoutAudits = queryworker.Config{AuditShare: new(0.0)}

// startWorker returns once the worker serves. It fills in what cfg needs to run.
func startWorker(ctx context.Context, s *store, cfg queryworker.Config) (w *worker, err error) {
	w = &worker{store: s}
	if err := w.start(ctx, cfg); err != nil {
		w.close()
		return nil, err
	}
	return w, nil
}

func (w *worker) start(ctx context.Context, cfg queryworker.Config) error {
	server, err := embedded.StartNATS(0)
	if err != nil {
		return err
	}
	w.closers = append(w.closers, server.Close)
	conn, err := nats.Connect(server.URL())
	if err != nil {
		return err
	}
	w.closers = append(w.closers, conn.Close)
	if w.client, err = client.New(client.Config{NATS: server.URL(), Timeout: 10 * time.Minute}); err != nil {
		return err
	}
	w.closers = append(w.closers, w.client.Close)

	ctx, cancel := context.WithCancel(ctx)
	ready, ended := make(chan struct{}), make(chan struct{})
	setReady := sync.OnceFunc(func() { close(ready) })
	cfg.Store, cfg.NATS, cfg.CacheDir = w.Store, conn, filepath.Join(w.dir, "cache")
	cfg.Logger, cfg.Ready = slog.New(slog.DiscardHandler), func(bool) { setReady() }
	var runErr error
	go func() {
		defer close(ended)
		runErr = queryworker.Run(ctx, cfg)
	}()
	w.closers = append(w.closers, func() {
		cancel()
		<-ended
	})
	select {
	case <-ready:
		return nil
	case <-ended:
		return cmp.Or(runErr, errors.New("the query worker stopped"))
	}
}

// close may be called twice.
func (w *worker) close() {
	for _, closer := range slices.Backward(w.closers) {
		closer()
	}
	w.closers = nil
}

// search sends one query of a kind, with the settings of a template.
func (w *worker) search(ctx context.Context, k *kind, q *query, settings client.Query) ([]client.Hit, error) {
	if settings.Like, settings.PageAfter = q.like, q.after; q.like == nil {
		settings.Vector = q.vector
	}
	if q.passes != nil {
		settings.Filter = map[string]any{w.field: map[string]any{"$in": q.passes}}
	}
	if k.grouped {
		settings.GroupBy = groupField
	}
	reply, err := w.client.Search(ctx, collectionName, settings)
	if err != nil {
		return nil, err
	}
	return reply.Results[0].Hits, nil
}

// searchMany sends the vectors of some queries in one batch.
func (w *worker) searchMany(ctx context.Context, queries []query, settings client.Query) error {
	for _, q := range queries {
		settings.Vectors = append(settings.Vectors, q.vector)
	}
	_, err := w.client.Search(ctx, collectionName, settings)
	return err
}

// recall returns the mean recall of some of a kind's queries.
func (w *worker) recall(ctx context.Context, k *kind, queries []query, settings client.Query) (float64, error) {
	sum := 0.0
	for i := range queries {
		hits, err := w.search(ctx, k, &queries[i], settings)
		if err != nil {
			return 0, err
		}
		recall, err := w.recallOf(&queries[i], settings.K, hits)
		if err != nil {
			return 0, fmt.Errorf("%s, %s: %w", w.name, k.name, err)
		}
		sum += recall
	}
	return sum / float64(len(queries)), nil
}

// searchEasy sends a batch of n queries of the case's first kind, from a random place.
func (w *worker) searchEasy(ctx context.Context, n int, settings client.Query) error {
	easy := w.kinds[0].queries
	return w.searchMany(ctx, easy[rand.IntN(len(easy)-n):][:n], settings)
}
