// Package ingest copies collections' Kafka topics into the store as checked, encoded segments.
//
// The store alone says where a partition stands. The consumer group only shares out the work, so a
// worker that has lost a partition and does not yet know it can do no harm.
package ingest

import (
	"cmp"
	"context"
	"log/slog"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/semaphore"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/worker/watch"
	"github.com/cairn-search/cairn/objectstore"
	"github.com/cairn-search/cairn/stream"
)

// Defaults for a Config's zero values.
const (
	defaultSealAfter   = 250 * time.Millisecond
	defaultSealBytes   = 8 << 20
	defaultBufferBytes = 128 << 20
	defaultPoll        = 2 * time.Second
)

// Config is an ingest worker's settings. Store and Kafka are required.
type Config struct {
	Store objectstore.Store
	Kafka *stream.Client
	// NATS carries announcements, without which news waits for the next poll.
	NATS *nats.Conn
	// Collections limits the work. Empty means all.
	Collections []string

	// A segment is sealed when it has SealBytes, or SealAfter has passed since the one before.
	SealAfter time.Duration
	SealBytes int64
	// BufferBytes bounds the encoded rows that wait for the store. At the bound, fetching stops.
	BufferBytes int64
	// SkipGaps carries on past messages that Kafka no longer has. Their rows are lost.
	SkipGaps bool
	// SessionTimeout is how long the partitions of a dead worker wait for another.
	SessionTimeout time.Duration
	// Poll is how often the store is checked for collections and models.
	Poll time.Duration

	Logger     *slog.Logger
	Registerer prometheus.Registerer
	// Ready is told after each poll whether the store and Kafka can be reached.
	Ready func(bool)
}

type worker struct {
	Config
	metrics *metrics
	buffer  *semaphore.Weighted
	cores   chan struct{} // bounds the messages being decoded, each of which may be large
}

// Run ingests until ctx ends. It outlasts outages of the store, Kafka and NATS.
func Run(ctx context.Context, cfg Config) error {
	cfg.SealAfter = cmp.Or(cfg.SealAfter, defaultSealAfter)
	cfg.SealBytes = cmp.Or(cfg.SealBytes, defaultSealBytes)
	cfg.BufferBytes = cmp.Or(cfg.BufferBytes, defaultBufferBytes)
	cfg.Poll = cmp.Or(cfg.Poll, defaultPoll)
	cfg.Logger = cmp.Or(cfg.Logger, slog.Default())
	w := &worker{
		Config: cfg, metrics: newMetrics(cfg.Registerer),
		buffer: semaphore.NewWeighted(cfg.BufferBytes), cores: make(chan struct{}, runtime.GOMAXPROCS(0)),
	}
	return watch.RunJobs(ctx, watch.JobsConfig{
		Config: watch.Config{Store: cfg.Store, Collections: cfg.Collections, Logger: cfg.Logger},
		NATS:   cfg.NATS,
		Poll:   cfg.Poll,
		Ready: func(ok bool) {
			if cfg.Ready != nil {
				cfg.Ready(ok && cfg.Kafka.Ping(ctx) == nil)
			}
		},
	}, w.ingest)
}

// groupID returns a collection's consumer group. Each incarnation has its own.
func groupID(cat *collection.Catalog) string { return "cairn." + cat.Name + "." + cat.ID }

// feed is the ingest of one collection.
type feed struct {
	*worker
	collection.Settings
	c     *collection.Collection
	log   *slog.Logger
	stats *feedMetrics
	// models has each shard's model, or nil. Rows encoded with an old one are encoded again by readers.
	models []atomic.Pointer[index.Model]

	mu    sync.Mutex
	owned map[int]*partition
}

func (w *worker) newFeed(c *collection.Collection) *feed {
	cat := c.Catalog()
	return &feed{
		worker: w, Settings: cat.Settings, c: c, log: w.Logger.With("collection", cat.Name), stats: w.metrics.of(cat.Name),
		models: make([]atomic.Pointer[index.Model], cat.Shards), owned: make(map[int]*partition),
	}
}

func (w *worker) ingest(ctx context.Context, c *collection.Collection, refreshed <-chan struct{}) {
	f, cat := w.newFeed(c), c.Catalog()
	defer w.metrics.forget(cat.Name)
	var refreshing sync.WaitGroup
	defer refreshing.Wait()
	f.loadModels(ctx)
	refreshing.Go(func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-refreshed:
				f.loadModels(ctx)
				f.measureLag(ctx)
			}
		}
	})
	f.log.Info("ingesting", "topic", cat.Topic, "group", groupID(cat))
	group := stream.Group{ID: groupID(cat), Topic: cat.Topic, SessionTimeout: w.SessionTimeout}
	for ctx.Err() == nil {
		err := w.Kafka.Consume(ctx, group, f.ingestPartition)
		if err != nil && ctx.Err() == nil {
			f.stats.errors.Inc()
			f.log.Error("cannot join the consumer group", "error", err)
			pause.For(ctx, slowestRetry)
		}
	}
}

// loadModels follows the serving version. Ingest can do without a model, so it never waits for one.
func (f *feed) loadModels(ctx context.Context) {
	cat := f.c.Catalog()
	for shard := range f.models {
		part, held := cat.ServingPart(shard), f.models[shard].Load()
		if part == nil || part.Model == 0 {
			f.models[shard].Store(nil)
		} else if held == nil || held.ID() != part.Model {
			model, err := f.c.Model(ctx, part)
			if err != nil && ctx.Err() == nil {
				f.log.Warn("cannot load a model, so readers will encode new rows", "shard", shard, "error", err)
			}
			f.models[shard].Store(model)
		}
	}
}

// measureLag asks Kafka for the ends, which a partition that is held up or stopped does not learn.
func (f *feed) measureLag(ctx context.Context) {
	if f.Registerer == nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, max(f.Poll, time.Second))
	defer cancel()
	spans, err := f.Kafka.Offsets(ctx, f.Topic)
	if err != nil {
		return // the partitions report it
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for number, p := range f.owned {
		if stored := p.stored.Load(); number < len(spans) && stored >= 0 {
			p.lag.Set(float64(max(spans[number].End-stored, 0)))
		}
	}
}
