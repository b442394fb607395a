// Package query is the query worker: it takes requests from NATS, and runs each read of package op on a replica's view.
//
// Requests that need only this worker's memory run in a fixed pool. One that must wait for something leaves the
// pool first, and a new goroutine takes its place there.
package query

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"golang.org/x/sync/semaphore"

	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/worker/query/admit"
	"github.com/cairn-search/cairn/internal/worker/query/audit"
	"github.com/cairn-search/cairn/internal/worker/query/replica"
	"github.com/cairn-search/cairn/internal/worker/watch"
)

const (
	// stopGrace is how long requests in hand may take to finish when the worker stops.
	stopGrace = 5 * time.Second
	// flushTimeout bounds a round trip to NATS, which may be down.
	flushTimeout = 2 * time.Second
	// largeReplyBytes bounds the replies in parts that a worker is writing or keeping. Two of the largest fit.
	largeReplyBytes = 2 * protocol.MaxReply
)

type worker struct {
	Config
	id       string
	stopping context.Context // ends when no more collections are taken on
	replicas *replica.Set
	queue    *admit.Queue
	inbox    inbox
	caller   *protocol.Caller
	metrics  requestMetrics
	controls []*nats.Subscription
	running  sync.WaitGroup

	slots        *semaphore.Weighted // bounds the searching that is done outside the pool
	filters      *semaphore.Weighted // bounds the text of the large filters that are parsed
	largeReplies *semaphore.Weighted
}

// Run serves until ctx ends. It then finishes the requests in hand and returns nil, leaving the
// connection open.
func Run(ctx context.Context, cfg Config) (err error) {
	if err := cfg.Check(); err != nil {
		return err
	}
	cfg = cfg.withDefaults()
	cache, err := cfg.cacheConfig().Open()
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, cache.Close()) }()
	stopping, stop := context.WithCancelCause(context.Background())
	defer stop(nil)
	w := &worker{
		Config: cfg, id: rand.Text()[:12], stopping: stopping, queue: admit.NewQueue(cfg.Queue), inbox: newInbox(), metrics: newRequestMetrics(),
		slots: semaphore.NewWeighted(int64(cfg.Concurrency)), filters: semaphore.NewWeighted(cfg.filterBytes()), largeReplies: semaphore.NewWeighted(largeReplyBytes),
	}
	if w.caller, err = protocol.NewCaller(w.NATS); err != nil {
		return err
	}
	defer w.caller.Close()
	auditor := audit.NewAuditor(*cfg.AuditShare, cfg.Logger)
	auditor.Misset = cfg.misset
	w.replicas = replica.NewSet(replica.Config{
		Config:   watch.Config{Store: cfg.Store, Collections: cfg.Collections, Logger: cfg.Logger},
		WorkerID: w.id, Shards: cfg.Shards, Poll: cfg.Poll, SleepAfter: cfg.SleepAfter, MemoryBytes: cfg.MemoryBytes,
		Cache: cache, Queue: w.queue, Auditor: auditor, NewListener: w.newListener,
	})
	if w.Registerer != nil {
		if err := w.Registerer.Register(w); err != nil {
			return fmt.Errorf("registering metrics: %w", err)
		}
		defer w.Registerer.Unregister(w)
	}

	// Collections outlive ctx, since a request that waits for a write needs its follower.
	lifetime, end := context.WithCancelCause(context.WithoutCancel(ctx))
	for range w.Concurrency {
		w.running.Go(w.work)
	}
	w.running.Go(w.inbox.run)
	w.running.Go(func() { auditor.Run(lifetime) })
	if err = errors.Join(w.listenToAnnouncements(), w.advertise()); err == nil {
		// Until NATS has the subscriptions, an announcement is lost and a roll call finds nobody.
		w.flush()
		w.replicas.Run(ctx, lifetime, w.becomeReady)
	}
	w.Ready(false)
	stop(admit.ErrStopping)
	w.drain(end)
	return err
}

func (w *worker) becomeReady() {
	w.flush()
	w.Logger.Info("query worker is ready", "id", w.id)
	w.Ready(true)
}

// drain stops taking requests, answers those in hand, and lets go of every collection.
func (w *worker) drain(end context.CancelCauseFunc) {
	grace := time.AfterFunc(stopGrace, func() { end(admit.ErrStopping) })
	defer grace.Stop()
	w.replicas.StopListening()
	for _, sub := range w.controls {
		_ = sub.Unsubscribe() // fails only if the connection is closed
	}
	w.queue.Close()
	end(admit.ErrStopping)
	w.replicas.Wait()
	w.inbox.close()
	w.running.Wait()
	w.flush()
}

// flush waits until NATS has what was sent so far. If NATS is down, it gets it on reconnecting.
func (w *worker) flush() {
	if w.NATS.IsConnected() {
		_ = w.NATS.FlushTimeout(flushTimeout)
	}
}

// listenToAnnouncements subscribes to the news of segments and catalogs, and to roll calls.
func (w *worker) listenToAnnouncements() (err error) {
	names := w.Collections
	if len(names) == 0 {
		names = []string{protocol.AnyCollection}
	}
	for op, handle := range map[protocol.Op]func(name string, msg *nats.Msg){
		protocol.OpSegment: func(name string, msg *nats.Msg) {
			var s protocol.Segment
			if json.Unmarshal(msg.Data, &s) == nil {
				w.replicas.SegmentAnnounced(name, s)
			}
		},
		protocol.OpCatalog: func(name string, _ *nats.Msg) { w.replicas.CatalogAnnounced(name) },
		protocol.OpWorkers: func(name string, msg *nats.Msg) {
			w.replicas.RollCall(name, func(answer protocol.Worker) { respond(msg, answer) })
		},
	} {
		for _, name := range names {
			err = errors.Join(err, w.listen(protocol.Subject(name, op), func(msg *nats.Msg) { handle(protocol.CollectionOf(msg.Subject), msg) }))
		}
	}
	return err
}

// listen subscribes until the worker stops.
func (w *worker) listen(subject string, handle nats.MsgHandler) error {
	sub, err := w.NATS.Subscribe(subject, handle)
	if err != nil {
		return fmt.Errorf("subscribing to %s: %w", subject, err)
	}
	w.controls = append(w.controls, sub)
	return nil
}

// respond answers a control message. The asker copes with silence.
func respond(msg *nats.Msg, reply any) {
	if data, err := json.Marshal(reply); err == nil {
		_ = msg.Respond(data)
	}
}
