// Package query is the query worker. It holds each collection's snapshot and tail, keeps them up to
// date with the store, and answers requests over NATS.
//
// Each collection has one goroutine that follows the store and publishes immutable views. A request
// pins a view, so nothing that it reads is unmapped under it. Requests that need only this worker's
// memory run in a fixed pool; those that must wait for something get a goroutine of their own.
//
// A collection that nobody uses sleeps: it keeps its catalog and its subscriptions, and nothing else.
package query

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/semaphore"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/worker/query/audit"
	"github.com/cairn-search/cairn/internal/worker/watch"
	"github.com/cairn-search/cairn/objectstore"
)

// Config sets up a worker. Store and NATS are required, and other zero values are defaults.
type Config struct {
	Store objectstore.Store
	NATS  *nats.Conn
	// CacheDir keeps snapshots between runs. If it is empty they go in a temporary directory.
	CacheDir   string
	CacheBytes int64
	// Collections and Shards, if not empty, are all that the worker holds.
	Collections []string
	Shards      []int
	// Concurrency is the size of the pool, and Queue how many requests may wait for it.
	Concurrency int
	Queue       int
	// Poll is how often to look for what no announcement told of.
	Poll time.Duration
	// SleepAfter is how long a collection stays loaded with no request and no new write. It may be NeverSleep.
	SleepAfter time.Duration
	// MemoryBytes, unless it is zero, is how much the loaded collections may take before the least recently
	// used are put to sleep. Tails that pass half of it spill to CacheDir.
	MemoryBytes int64
	// MapOriginals keeps originals and stored fields in memory too, which saves a system call for each that is read.
	MapOriginals bool
	// AuditShare is the share of one core that audits may take. Zero turns them off, and nil is the default.
	AuditShare *float64
	// Misset, if set, gives each search its [index.Query.Effort]. It is how tests and benchmarks give audits a miss to find.
	Misset func(*index.Query) float64

	Logger     *slog.Logger
	Registerer prometheus.Registerer
	// Ready is called with true once the collections that existed at the start are served, or cannot
	// be, and with false when the worker begins to stop.
	Ready func(bool)
	// Version is the program's, for NATS service discovery.
	Version string
}

// NeverSleep is the Config.SleepAfter that keeps idle collections loaded for as long as there is memory.
const NeverSleep time.Duration = math.MaxInt64

const (
	// More than one request a core, so that a few long scans do not hold up the quick ones.
	poolPerCore  = 4
	defaultQueue = 1024
	defaultPoll  = time.Second
	// Polling for longer would cost many times the store requests of one wake.
	defaultSleepAfter = 30 * time.Second
	// This audits a million narrow rows several times a second, and takes little from searches.
	defaultAuditShare = 0.03
	// stopGrace is how long requests in hand may take to finish when the worker stops.
	stopGrace = 5 * time.Second
	// flushTimeout bounds a round trip to NATS, which may be down.
	flushTimeout = 2 * time.Second
)

type worker struct {
	Config
	id           string
	cache        *collection.Cache
	caller       *protocol.Caller
	metrics      *metrics
	inbox        *inbox
	admission    *admission
	queue        chan *job
	slots        *semaphore.Weighted // bounds the searching that is done outside the pool
	filters      *semaphore.Weighted // bounds the text of the large filters that are parsed
	largeReplies *semaphore.Weighted
	loading      *watch.Gate // bounds the loads that nobody waits for
	memory       memory
	watcher      *watch.Watcher
	auditor      *audit.Auditor
	stopping     <-chan struct{} // closed when the watcher stops
	controls     []*nats.Subscription
	followers    sync.WaitGroup

	mu          sync.Mutex
	collections map[string]*served
}

// Run serves until ctx ends. It then finishes the requests in hand and returns nil, leaving the
// connection open.
func Run(ctx context.Context, cfg Config) (err error) {
	if err := cfg.Check(); err != nil {
		return err
	}
	w := newWorker(cfg)
	w.stopping = ctx.Done()
	if w.cache, err = w.cacheConfig().Open(); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, w.cache.Close()) }()
	if w.caller, err = protocol.NewCaller(w.NATS); err != nil {
		return err
	}
	defer w.caller.Close()
	if w.Registerer != nil {
		if err := w.Registerer.Register(w.metrics); err != nil {
			return fmt.Errorf("registering metrics: %w", err)
		}
		defer w.Registerer.Unregister(w.metrics)
	}

	var pool sync.WaitGroup
	for range w.Concurrency {
		pool.Go(w.work)
	}
	receiving, closeInbox := context.WithCancel(context.WithoutCancel(ctx))
	pool.Go(func() { w.inbox.run(receiving) })
	// Collections outlive ctx, since a request that waits for a write needs its follower.
	lifetime, end := context.WithCancelCause(context.WithoutCancel(ctx))
	pool.Go(func() { w.auditor.Run(lifetime) })
	if err = errors.Join(w.listenToAnnouncements(), w.advertise()); err == nil {
		// Until NATS has the subscriptions, an announcement is lost and a roll call finds nobody.
		w.flush()
		w.watchStore(ctx, lifetime)
	}
	w.Ready(false)
	w.drain(end)
	closeInbox()
	close(w.queue)
	pool.Wait()
	return err
}

// Check says what is wrong with the settings, if anything.
func (cfg Config) Check() error {
	for _, name := range cfg.Collections {
		if err := protocol.CheckName(name); err != nil {
			return err
		}
	}
	if cfg.Concurrency < 0 || cfg.Queue < 0 || cfg.Poll < 0 || len(cfg.Shards) > 0 && slices.Min(cfg.Shards) < 0 {
		return errors.New("the shards, concurrency, queue and poll interval cannot be negative")
	}
	if cfg.SleepAfter < 0 || cfg.MemoryBytes < 0 {
		return errors.New("the time before sleep and the memory limit cannot be negative")
	}
	if share := cfg.AuditShare; share != nil && !(*share >= 0 && *share <= 1) {
		return fmt.Errorf("the audit share is %g: it is a share of one core, from 0 to 1", *share)
	}
	return nil
}

// DefaultConcurrency is the size of the pool if Config gives none.
func DefaultConcurrency() int { return poolPerCore * runtime.GOMAXPROCS(0) }

func newWorker(cfg Config) *worker {
	cfg.Collections = slices.Compact(slices.Sorted(slices.Values(cfg.Collections)))
	cfg.Concurrency = cmp.Or(cfg.Concurrency, DefaultConcurrency())
	cfg.Queue = cmp.Or(cfg.Queue, defaultQueue)
	cfg.Poll = cmp.Or(cfg.Poll, defaultPoll)
	cfg.SleepAfter = cmp.Or(cfg.SleepAfter, defaultSleepAfter)
	cfg.Logger = cmp.Or(cfg.Logger, slog.Default())
	if cfg.Ready == nil {
		cfg.Ready = func(bool) {}
	}
	w := &worker{
		Config: cfg, id: rand.Text()[:12],
		inbox:       newInbox(),
		admission:   newAdmission(cfg.Queue),
		queue:       make(chan *job, cfg.Queue),
		slots:       semaphore.NewWeighted(int64(cfg.Concurrency)),
		loading:     watch.NewGate(loadsAtOnce, longestTurn),
		memory:      memory{limit: cmp.Or(cfg.MemoryBytes, math.MaxInt64), awake: map[*served]residence{}},
		watcher:     watch.New(cfg.watchConfig()),
		auditor:     audit.NewAuditor(*cmp.Or(cfg.AuditShare, new(defaultAuditShare)), cfg.Logger),
		collections: map[string]*served{},
	}
	w.largeReplies = semaphore.NewWeighted(largeReplyBytes)
	w.filters, w.metrics = semaphore.NewWeighted(w.filterBytes()), newMetrics(w)
	return w
}

// cacheConfig lets tails, and the copies that deltas need, take half of the memory before they spill to disk.
// So a backfill does not by itself push every other collection out.
func (cfg Config) cacheConfig() collection.CacheConfig {
	return collection.CacheConfig{Dir: cfg.CacheDir, MaxBytes: cfg.CacheBytes, MemoryBytes: cfg.MemoryBytes - cfg.MemoryBytes/2, OnDisk: !cfg.MapOriginals}
}

// filterBytes is 1 MiB for each core, by default: enough to keep them all busy.
func (w *worker) filterBytes() int64 { return int64(w.Concurrency) << 20 / poolPerCore }

// coresFor returns how many cores a request may spread over: its own, and those that the pool's others are not using.
func (w *worker) coresFor(j *job) int {
	return max(w.Concurrency/poolPerCore-w.admission.runningBeside(j), 1)
}

// drain stops taking requests, answers those in hand, and lets go of every collection.
func (w *worker) drain(end context.CancelCauseFunc) {
	grace := time.AfterFunc(stopGrace, func() { end(errStopping) })
	defer grace.Stop()
	var leaving sync.WaitGroup
	for _, c := range w.all() {
		leaving.Go(c.stopListening)
	}
	leaving.Wait()
	for _, sub := range w.controls {
		_ = sub.Unsubscribe() // fails only if the connection is closed
	}
	w.admission.drain()
	end(errStopping)
	w.followers.Wait()
	w.flush()
}

// flush waits until NATS has what was sent so far. If NATS is down, it gets it on reconnecting.
func (w *worker) flush() {
	if w.NATS.IsConnected() {
		_ = w.NATS.FlushTimeout(flushTimeout)
	}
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

func (w *worker) find(name string) *served {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.collections[name]
}

// all returns the collections in order of name.
func (w *worker) all() []*served {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.SortedFunc(maps.Values(w.collections), func(a, b *served) int { return cmp.Compare(a.name, b.name) })
}
