// Package ingest copies collections' Kafka topics into the store as checked, encoded segments.
//
// The store alone says where a partition stands. The consumer group only shares out the work, so a
// worker that has lost a partition and does not yet know it can do no harm.
//
// A collection whose topic is quiet sleeps. All that is left of it is one goroutine, waiting in a poll
// of Kafka that the sleepers share, and its counters.
package ingest

import (
	"cmp"
	"context"
	"log/slog"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/alecthomas/kong"
	"github.com/nats-io/nats.go"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/registry"
	"github.com/cairn-search/cairn/internal/worker/watch"
	"github.com/cairn-search/cairn/objectstore"
	"github.com/cairn-search/cairn/stream"
)

const defaultSealBytes, defaultBufferBytes = 8 << 20, 128 << 20

// How many collections or partitions may be at each step, when thousands start or wake at once, and how
// long one of them keeps its turn.
const (
	// Catching up is a dozen small requests, mostly spent waiting.
	maxStarting, startingTurn = 16, 5 * time.Second
	// A write to a sleeping collection waits for its partition to be opened, so a turn is short.
	maxOpening, openingTurn = 64, 500 * time.Millisecond
	// A join holds a connection for 3 s on a broker with default settings. Reading does not wait for it.
	maxJoining, joiningTurn = 32, 5 * time.Second
)

// NeverSleep is the SleepAfter that keeps every collection awake.
const NeverSleep time.Duration = -1

// Config is an ingest worker's settings, and most of the flags of its program. Store and Kafka are required. Here a
// zero stands for the flag's default, so SleepAfter takes NeverSleep for never.
type Config struct {
	Collections    []string      `name:"collection" placeholder:"NAME" help:"Ingest only these collections."`
	SealAfter      time.Duration `default:"250ms" placeholder:"TIME" help:"Time between the segments of a busy partition."`
	SkipGaps       bool          `help:"Go on past messages that Kafka has trimmed. Their rows are lost."`
	SessionTimeout time.Duration `default:"6s" placeholder:"TIME" help:"How long a dead worker's partitions wait for another."`
	Poll           time.Duration `default:"2s" placeholder:"TIME" help:"How often to look for collections that were not announced."`
	SleepAfter     time.Duration `default:"30s" placeholder:"TIME" help:"Let a collection sleep after this long without a write. 0 means never."`

	SealBytes   int64                 `kong:"-"`
	BufferBytes int64                 `kong:"-"` // past which each collection may still have one chunk
	Store       objectstore.Store     `kong:"-"`
	Kafka       *stream.Client        `kong:"-"`
	NATS        *nats.Conn            `kong:"-"` // carries announcements, without which news waits for the next poll
	Registry    *registry.Registry    `kong:"-"` // without one, Avro and Protobuf are rejected
	Logger      *slog.Logger          `kong:"-"`
	Registerer  prometheus.Registerer `kong:"-"`
	Ready       func(bool)            `kong:"-"` // is told after each poll whether the store and Kafka can be reached
}

type worker struct {
	Config
	metrics *metrics
	buffer  *buffer
	cores   chan struct{} // bounds the messages being decoded, each of which may be large
	awake   atomic.Int32  // the collections that are not asleep

	starting, opening, joining *watch.Gate
}

func newWorker(cfg Config) *worker {
	cfg.SealBytes = cmp.Or(cfg.SealBytes, defaultSealBytes)
	cfg.BufferBytes = cmp.Or(cfg.BufferBytes, defaultBufferBytes)
	cfg.Logger = cmp.Or(cfg.Logger, slog.Default())
	return &worker{
		Config: cfg, metrics: newMetrics(cfg.Registerer),
		buffer: &buffer{size: cfg.BufferBytes}, cores: make(chan struct{}, runtime.GOMAXPROCS(0)),
		starting: watch.NewGate(maxStarting, startingTurn), opening: watch.NewGate(maxOpening, openingTurn), joining: watch.NewGate(maxJoining, joiningTurn),
	}
}

// Run ingests until ctx ends. It outlasts outages of the store, Kafka and NATS.
func Run(ctx context.Context, cfg Config) error {
	if err := kong.ApplyDefaults(&cfg); err != nil {
		return err
	}
	w := newWorker(cfg)
	return watch.RunLoops(ctx, watch.LoopsConfig{
		Config: watch.Config{Store: cfg.Store, Collections: cfg.Collections, Logger: w.Logger},
		NATS:   cfg.NATS,
		Poll:   w.Poll,
		Ready: func(ok bool) {
			if cfg.Ready != nil {
				cfg.Ready(ok && cfg.Kafka.Ping(ctx) == nil)
			}
		},
	}, w.ingest)
}

// ingest is one collection's loop. The collection is awake and asleep by turns until ctx ends.
func (w *worker) ingest(ctx context.Context, c *collection.Collection, refreshed <-chan struct{}) {
	cat := c.Catalog()
	defer w.metrics.forget(cat.Name)
	crowded := w.awake.Add(1) > fewAwake
	defer w.awake.Add(-1)
	w.Logger.Info("ingesting", "collection", cat.Name, "topic", cat.Topic, "group", groupID(cat))

	var ends []int64 // where the collection sleeps, or nil
	if crowded && w.SleepAfter > 0 {
		runOnFreshStack(func() { ends = w.newFeed(c).catchUp(ctx) })
	}
	for ctx.Err() == nil {
		if ends != nil {
			w.sleep(ctx, c, ends)
		}
		if ctx.Err() == nil {
			runOnFreshStack(func() { ends = w.newFeed(c).run(ctx, refreshed) })
		}
	}
}

// runOnFreshStack runs f on a stack of its own, so that a sleeping collection does not keep one that f has grown.
func runOnFreshStack(f func()) {
	var done sync.WaitGroup
	done.Go(f)
	done.Wait()
}
