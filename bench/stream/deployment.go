package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/testkit/benchset"
	"github.com/cairn-search/cairn/internal/testkit/faultstore"
	"github.com/cairn-search/cairn/internal/worker/builder"
	"github.com/cairn-search/cairn/objectstore"
)

const collectionName = "main"

// deployment is a collection of one shard in a directory store, with a builder and what a query worker uses
// to follow it. Each of those two has its own cache and its own count of bytes.
type deployment struct {
	log *benchset.Log

	builderStore *faultstore.Store
	builderCache string

	workerStore *faultstore.Store
	workerCache *collection.Cache
	followed    *collection.Collection
	shard       *collection.Shard // nil before the first build
}

func deploy(ctx context.Context, dir string, schema index.Schema) (*deployment, error) {
	root := filepath.Join(dir, "store")
	if err := os.Mkdir(root, 0o750); err != nil {
		return nil, err
	}
	store, err := objectstore.Open(root, objectstore.Config{})
	if err != nil {
		return nil, err
	}
	d := &deployment{builderStore: faultstore.New(store, nil), workerStore: faultstore.New(store, nil), builderCache: filepath.Join(dir, "builder")}
	d.log, err = benchset.NewLog(ctx, store, collectionName, schema, 1)
	if err != nil {
		return nil, err
	}
	d.workerCache, err = collection.CacheConfig{Dir: filepath.Join(dir, "worker")}.Open()
	if err != nil {
		return nil, err
	}
	d.followed, err = collection.Open(ctx, d.workerStore, collectionName)
	return d, err
}

func (d *deployment) close() error {
	if d.shard == nil {
		return nil
	}
	return d.shard.Close()
}

// cost is what one generation took. Counts of bytes are floats, so that a mean is a cost too.
type cost struct {
	file string
	// The builder's.
	cpuSeconds, uploaded, read float64
	// The worker's.
	logBytes, indexBytes, otherBytes, openSeconds float64
}

// advance writes rows to the log, builds, and has the worker load the new version.
func (d *deployment) advance(ctx context.Context, rows []index.Row) (c cost, err error) {
	d.builderStore.Reset(nil)
	d.workerStore.Reset(nil)
	if err := d.log.Write(ctx, rows); err != nil {
		return c, err
	}
	if d.shard != nil {
		if err := d.followed.Follow(ctx, d.shard); err != nil {
			return c, err
		}
	}
	config := builder.Config{Store: d.builderStore, Once: true, CacheDir: d.builderCache, Logger: slog.New(slog.DiscardHandler)}
	c.cpuSeconds, err = cpuSeconds(func() error { return builder.Run(ctx, config) })
	if err != nil {
		return c, fmt.Errorf("building: %w", err)
	}
	read, uploaded := d.builderStore.Bytes("")
	c.read, c.uploaded = float64(read), float64(uploaded)
	err = d.load(ctx, &c)
	return c, err
}

// load opens the new version while the old one is still open, as a worker does, so that they share files.
func (d *deployment) load(ctx context.Context, c *cost) error {
	start := time.Now()
	next, err := d.followed.Load(ctx, d.workerCache, 0)
	if err != nil {
		return err
	}
	c.openSeconds = time.Since(start).Seconds()
	if next.Part == nil || next.Writes() > 0 {
		return errors.Join(errors.New("the build left writes in the log"), next.Refused, next.Close())
	}
	c.file = fileKind(0, 0, true)
	if d.shard != nil {
		old := d.shard.Part
		c.file = fileKind(len(old.Files()), len(next.Part.Earlier), old.Model != next.Part.Model)
	}
	downloaded := func(ext string) float64 {
		read, _ := d.workerStore.Bytes(ext)
		return float64(read)
	}
	c.logBytes, c.indexBytes = downloaded(".segment"), downloaded(".index")
	c.otherBytes = downloaded("") - c.logBytes - c.indexBytes
	err = d.close()
	d.shard = next
	return err
}
