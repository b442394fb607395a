package ingest

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/worker/watch"
)

// modelPatience is how long the first rows wait for the models. Rows stored without one cost each
// reader the encoding, but a slow download must not keep a write from being searched.
const modelPatience = time.Second

// feed is the ingest of one collection, from when it wakes until it sleeps.
type feed struct {
	*worker
	collection.Settings
	c     *collection.Collection
	log   *slog.Logger
	stats *feedMetrics
	// models has each shard's model, or nil. Rows encoded with an old one are encoded again by readers.
	models    []atomic.Pointer[index.Model]
	share     *share
	coreQueue sync.Mutex

	mu    sync.Mutex
	owned map[int]*partition
}

func (w *worker) newFeed(c *collection.Collection) *feed {
	cat := c.Catalog()
	return &feed{
		worker: w, Settings: cat.Settings, c: c, log: w.Logger.With("collection", cat.Name), stats: w.metrics.of(cat.Name),
		models: make([]atomic.Pointer[index.Model], cat.Shards), share: w.buffer.newShare(), owned: make(map[int]*partition),
	}
}

// run ingests until the collection can sleep, and returns where each partition ends. It returns nil if
// ctx ends first.
func (f *feed) run(ctx context.Context, refreshed <-chan struct{}) []int64 {
	loaded := make(chan struct{})
	defer watch.Go(ctx, func(ctx context.Context) {
		f.loadModels(ctx)
		close(loaded)
		f.followCatalog(ctx, refreshed)
	})()
	defer watch.Go(ctx, func(ctx context.Context) {
		select {
		case <-loaded:
		case <-time.After(modelPatience):
		}
		f.consume(ctx)
	})()
	return f.awaitQuiet(ctx)
}

// followCatalog keeps the catalog and the models up to date until ctx ends.
func (f *feed) followCatalog(ctx context.Context, refreshed <-chan struct{}) {
	for polls := time.Tick(f.Poll); ; {
		select {
		case <-ctx.Done():
			return
		case <-polls:
			_, _ = f.c.Refresh(ctx) // the watch reports an outage, and ends ctx after a drop
		case <-refreshed:
		}
		f.loadModels(ctx)
	}
}

// loadModels follows the serving version. Ingest can do without a model, so a failure stops nothing.
func (f *feed) loadModels(ctx context.Context) {
	cat := f.c.Catalog()
	for shard := range f.models {
		part, held := cat.ServingPart(shard), f.models[shard].Load()
		if part == nil || part.Model == 0 {
			f.models[shard].Store(nil)
		} else if held == nil || held.ID() != part.Model {
			model, err := f.c.Model(ctx, part)
			if err != nil && ctx.Err() == nil {
				f.log.Warn("cannot load a model, so readers will encode new rows", "key", cat.ModelKey(part), "error", err)
			}
			f.models[shard].Store(model)
		}
	}
}
