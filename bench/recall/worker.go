package main

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/cli/embedded"
	"github.com/cairn-search/cairn/internal/pause"
	queryworker "github.com/cairn-search/cairn/internal/worker/query"
)

// worker is a query worker with a NATS server to itself, and a client of it.
type worker struct {
	*store
	client  *client.Client
	closers []func()
}

// startWorker returns once the worker serves. A nil auditShare is the default.
func startWorker(ctx context.Context, s *store, auditShare *float64) (w *worker, err error) {
	w = &worker{store: s}
	if err := w.start(ctx, auditShare); err != nil {
		w.close()
		return nil, err
	}
	return w, nil
}

func (w *worker) start(ctx context.Context, auditShare *float64) error {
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
	var runErr error
	go func() {
		defer close(ended)
		runErr = queryworker.Run(ctx, queryworker.Config{
			Store: w.Store, NATS: conn, CacheDir: filepath.Join(w.dir, "cache"), AuditShare: auditShare,
			Logger: slog.New(slog.DiscardHandler), Ready: func(bool) { setReady() },
		})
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

// search sends one query, with the settings of a template.
func (w *worker) search(ctx context.Context, q *query, settings client.Query) ([]client.Hit, error) {
	settings.Vector = q.vector
	if q.passes != nil {
		settings.Filter = map[string]any{w.field: map[string]any{"$in": q.passes}}
	}
	reply, err := w.client.Search(ctx, collectionName, settings)
	if err != nil {
		return nil, err
	}
	return reply.Results[0].Hits, nil
}

// recall returns the mean recall of some queries.
func (w *worker) recall(ctx context.Context, queries []query, settings client.Query) (float64, error) {
	sum := 0.0
	for i := range queries {
		hits, err := w.search(ctx, &queries[i], settings)
		if err != nil {
			return 0, err
		}
		recall, err := w.recallOf(&queries[i], settings.K, hits)
		if err != nil {
			return 0, err
		}
		sum += recall
	}
	return sum / float64(len(queries)), nil
}

// feedEvery is the time between two queries of the load that a worker settles on.
const feedEvery = 20 * time.Millisecond

// feed sends the kinds' seen queries for a time, at random, with the settings in turn.
func (w *worker) feed(ctx context.Context, kinds []*kind, settings []client.Query, length time.Duration) error {
	rng := rand.New(rand.NewPCG(1, 3))
	start := time.Now()
	for n := 0; time.Since(start) < length; n++ {
		seen := kinds[rng.IntN(len(kinds))].seen
		if _, err := w.search(ctx, &seen[rng.IntN(len(seen))], settings[n%len(settings)]); err != nil {
			return err
		}
		pause.For(ctx, time.Until(start.Add(time.Duration(n)*feedEvery)))
	}
	return nil
}
