// Package builder turns a snapshot and the segments after it into the next snapshot, and deletes what
// is no longer needed. Any number of builders may run: the catalog settles their races.
package builder

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"
	"slices"
	"sync"
	"time"

	"github.com/alecthomas/kong"
	"github.com/nats-io/nats.go"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/worker/watch"
	"github.com/cairn-search/cairn/objectstore"
)

// NeverSleep is the Config.SleepAfter of a builder that goes on polling every collection.
const NeverSleep time.Duration = -1

// Config is a builder's settings, and most of the flags of its program. Only Store is required: here a zero stands for
// the flag's default, so SleepAfter takes NeverSleep for never.
type Config struct {
	Once        bool          `help:"Build what has changed, clean up and exit, as for cron."`
	Every       time.Duration `default:"10m" placeholder:"TIME" help:"Build this long after a write, or sooner when the tail is large."`
	Collections []string      `name:"collection" placeholder:"NAME" help:"Build only these collections."`
	Shards      []int         `name:"shard" placeholder:"I" help:"Build only these shards."`
	Threads     int           `placeholder:"N" help:"Cores to build on, if not all."`
	Poll        time.Duration `default:"2s" placeholder:"TIME" help:"How often to look for new collections and segments."`
	SleepAfter  time.Duration `default:"30s" placeholder:"TIME" help:"Stop polling a collection that has had no write for this long, until the next. 0 means never."`

	KeepVersions int           `group:"Retention" default:"5" placeholder:"N" help:"Snapshots to retain for rollback and search."`
	Grace        time.Duration `group:"Retention" default:"10m" placeholder:"TIME" help:"Keep files this long after they leave the catalog."`
	KeepDeletes  time.Duration `group:"Retention" default:"168h" placeholder:"TIME" help:"Remember a delete at least this long, so that a late older write loses to it."`
	RollbackHold time.Duration `group:"Retention" default:"1h" placeholder:"TIME" help:"Do not build a collection for this long after a rollback."`

	Store      objectstore.Store     `kong:"-"`
	NATS       *nats.Conn            `kong:"-"` // tells query workers of a new version sooner than their next poll
	Memory     Memory                `kong:"-"`
	CacheDir   string                `kong:"-"` // temporary if empty
	CacheBytes int64                 `kong:"-"`
	Logger     *slog.Logger          `kong:"-"`
	Registerer prometheus.Registerer `kong:"-"`
	Ready      func(bool)            `kong:"-"` // is told after each poll whether the store can be read
}

type builder struct {
	Config
	cache   *collection.Cache
	metrics *metrics
	gate    *watch.Gate // for all that goes to the store, except builds
	slots   slots
}

// Run builds and cleans up until ctx ends. It outlasts store outages, unless cfg.Once is set.
func Run(ctx context.Context, cfg Config) error {
	if err := kong.ApplyDefaults(&cfg); err != nil {
		return err
	}
	cfg.Poll = min(cfg.Poll, cfg.Every)
	cfg.Logger = cmp.Or(cfg.Logger, slog.Default())
	if cfg.Ready == nil {
		cfg.Ready = func(bool) {}
	}
	cache, err := cfg.Memory.OpenCache(cfg.CacheDir, cfg.CacheBytes)
	if err != nil {
		return err
	}
	defer cache.Close()
	b := &builder{Config: cfg, cache: cache, metrics: newMetrics(cfg.Registerer), gate: watch.NewStoreGate(), slots: slots{memory: cfg.Memory}}
	if cfg.Once {
		return b.once(ctx)
	}
	dropped := &droppedNames{builder: b, cancels: make(map[string]context.CancelFunc)}
	defer dropped.cleaning.Wait()
	return watch.RunLoops(ctx, watch.LoopsConfig{
		Config: watch.Config{Store: b.Store, Collections: b.Collections, Logger: b.Logger, Dropped: func(name string) { dropped.add(ctx, name) }},
		NATS:   cfg.NATS, Poll: cfg.Poll, Ready: cfg.Ready,
	}, b.maintain)
}

// longestCleanInterval keeps a long grace period from also putting off the retiring of old versions.
const longestCleanInterval = 5 * time.Minute

// cleanEvery keeps files for at most half as long again as the grace period.
func (b *builder) cleanEvery() time.Duration {
	return max(min(b.Grace/2, longestCleanInterval), b.Poll)
}

// once deals with every collection, side by side, so that none waits for another that hangs or fails.
func (b *builder) once(ctx context.Context) (err error) {
	names := slices.Compact(slices.Sorted(slices.Values(b.Collections)))
	if len(names) == 0 {
		names, err = collection.Names(ctx, b.Store)
	}
	b.Ready(err == nil)
	if err != nil {
		return err
	}
	failures := make([]error, len(names))
	var all sync.WaitGroup
	for i, name := range names {
		all.Go(func() { failures[i] = b.onceFor(ctx, name) })
	}
	all.Wait()
	return errors.Join(failures...)
}

func (b *builder) onceFor(ctx context.Context, name string) error {
	var c *collection.Collection
	err := b.gate.Do(ctx, func() (err error) {
		c, err = collection.Open(ctx, b.Store, name)
		return err
	})
	if err == nil {
		if err = errors.Join(b.buildOnce(ctx, c), b.clean(ctx, c)); err != nil {
			err = fmt.Errorf("collection %q: %w", name, err)
		}
	}
	if errors.Is(err, collection.ErrNotFound) && len(b.Collections) == 0 {
		return b.cleanDropped(ctx, name)
	}
	return err
}

func (b *builder) buildOnce(ctx context.Context, c *collection.Collection) error {
	cat := c.Catalog()
	sb := b.newShardBuild(c)
	switch {
	case sb == nil && len(b.Collections) > 0:
		return cat.CheckShard(b.Shards[0])
	case sb == nil:
		return nil
	case b.inRollbackHold(cat):
		sb.Logger.Info("not building, because of a rollback", "until", cat.RolledBack.Add(b.RollbackHold))
		return nil
	}
	ends, err := b.ends(ctx, c)
	if err != nil {
		return err
	}
	if now := c.Catalog(); !slices.ContainsFunc(sb.Shards, func(shard int) bool { return behind(now, shard, ends) }) {
		sb.Logger.Info("nothing has changed", "version", now.Serving)
		return nil
	}
	sb.urgent = true // the claim that is there may be from a run that was killed
	_, err = b.build(ctx, sb, ends, "once")
	return err
}

func (b *builder) ends(ctx context.Context, c *collection.Collection) (ends collection.Positions, err error) {
	err = b.gate.Do(ctx, func() error {
		ends, err = c.Ends(ctx)
		return err
	})
	return ends, err
}

// newShardBuild returns the build of this builder's shards of c, or nil if c has none of them.
func (b *builder) newShardBuild(c *collection.Collection) *shardBuild {
	shards := slices.DeleteFunc(slices.Clone(b.Shards), func(shard int) bool { return c.Catalog().CheckShard(shard) != nil })
	if len(b.Shards) > 0 && len(shards) == 0 {
		return nil
	}
	return newShardBuild(c, Options{Cache: b.cache, Memory: b.Memory, Shards: shards, Threads: b.Threads, KeepDeletes: b.KeepDeletes, Logger: b.Logger})
}

func (b *builder) inRollbackHold(cat *collection.Catalog) bool {
	return time.Since(cat.RolledBack) < b.RollbackHold
}

// build waits for room, builds a log that has these ends, and announces the result. It returns when the build began,
// or zero if a rollback came first.
func (b *builder) build(ctx context.Context, sb *shardBuild, ends collection.Positions, reason string) (start time.Time, _ error) {
	d, err := sb.demand(ends)
	if err != nil {
		return start, err
	}
	leave, err := b.slots.enter(ctx, d)
	if err != nil {
		return start, err
	}
	defer leave()
	if b.inRollbackHold(sb.c.Catalog()) { // one may have come during the wait
		return start, nil
	}
	if d.long {
		defer debug.FreeOSMemory() // the next may be hours away
	}
	name, start := sb.c.Catalog().Name, time.Now()
	sb.Logger.Info("building", "reason", reason)
	result, err := sb.run(ctx)
	switch {
	case errors.Is(err, collection.ErrSuperseded), errors.Is(err, errRolledBack):
		sb.Logger.Info("build given up", "reason", err)
	case err != nil:
		return start, err
	case !result.Built:
		sb.Logger.Info("nothing has changed", "version", result.Version)
	default:
		protocol.AnnounceCatalog(b.NATS, name)
		took := time.Since(start)
		b.metrics.builds.WithLabelValues(name).Inc()
		b.metrics.seconds.WithLabelValues(name).Observe(took.Seconds())
		sb.Logger.Info("published", "version", result.Version, "rows", result.Rows, "took", took.Round(time.Millisecond))
	}
	return start, nil
}

func (b *builder) retention() collection.Retention {
	return collection.Retention{Versions: b.KeepVersions, Grace: b.Grace}
}

func (b *builder) clean(ctx context.Context, c *collection.Collection) error {
	return b.gate.Do(ctx, func() error {
		name := c.Catalog().Name
		deleted, err := c.Clean(ctx, b.retention())
		if deleted > 0 {
			b.metrics.deleted.WithLabelValues(name).Add(float64(deleted))
			b.Logger.Info("cleaned up", "collection", name, "files", deleted)
		}
		return err
	})
}
