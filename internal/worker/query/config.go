package query

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"slices"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/worker/query/replica"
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

	Logger     *slog.Logger
	Registerer prometheus.Registerer
	// Ready is called with true once the collections that existed at the start are served, or cannot
	// be, and with false when the worker begins to stop.
	Ready func(bool)
	// Version is the program's, for NATS service discovery.
	Version string

	misset func(*index.Query) float64 // see [audit.Auditor.Misset]
}

// NeverSleep is the Config.SleepAfter that keeps idle collections loaded for as long as there is memory.
const NeverSleep = replica.NeverSleep

const (
	// More than one request a core, so that a few long scans do not hold up the quick ones.
	poolPerCore  = 4
	defaultQueue = 1024
	defaultPoll  = time.Second
	// Polling for longer would cost many times the store requests of one wake.
	defaultSleepAfter = 30 * time.Second
	// This audits a million narrow rows several times a second, and takes little from searches.
	defaultAuditShare = 0.03
)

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

func (cfg Config) withDefaults() Config {
	cfg.Collections = slices.Compact(slices.Sorted(slices.Values(cfg.Collections)))
	cfg.Concurrency = cmp.Or(cfg.Concurrency, DefaultConcurrency())
	cfg.Queue = cmp.Or(cfg.Queue, defaultQueue)
	cfg.Poll = cmp.Or(cfg.Poll, defaultPoll)
	cfg.SleepAfter = cmp.Or(cfg.SleepAfter, defaultSleepAfter)
	cfg.AuditShare = cmp.Or(cfg.AuditShare, new(defaultAuditShare))
	cfg.Logger = cmp.Or(cfg.Logger, slog.Default())
	if cfg.Ready == nil {
		cfg.Ready = func(bool) {}
	}
	return cfg
}

// cacheConfig lets tails, and the copies that deltas need, take half of the memory before they spill to disk.
// So a backfill does not by itself push every other collection out.
func (cfg Config) cacheConfig() collection.CacheConfig {
	return collection.CacheConfig{Dir: cfg.CacheDir, MaxBytes: cfg.CacheBytes, MemoryBytes: cfg.MemoryBytes - cfg.MemoryBytes/2, OnDisk: !cfg.MapOriginals}
}

// filterBytes is how much text of large filters may be parsed at once. By default it is 1 MiB for each core: enough to keep them all busy.
func (cfg Config) filterBytes() int64 { return int64(cfg.Concurrency) << 20 / poolPerCore }
