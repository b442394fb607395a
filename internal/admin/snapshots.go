package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"time"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/admin/survey"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/worker/builder"
)

// Snapshot describes a retained version.
type Snapshot struct {
	Version int64     `json:"version"`
	Rows    int       `json:"rows"`
	Bytes   int64     `json:"bytes"`
	Created time.Time `json:"created"`
	Serving bool      `json:"serving"`
}

func describe(cat *collection.Catalog, v *collection.Version) Snapshot {
	return Snapshot{Version: v.Number, Rows: v.Rows(), Bytes: v.Size(), Created: v.Created, Serving: v.Number == cat.Serving}
}

// Snapshots lists the retained versions, oldest first.
func (a *Admin) Snapshots(ctx context.Context, name string) ([]Snapshot, error) {
	cat, err := a.Catalog(ctx, name)
	if err != nil {
		return nil, err
	}
	list := make([]Snapshot, len(cat.Versions))
	for i := range list {
		list[i] = describe(cat, &cat.Versions[i])
	}
	return list, nil
}

// Served is the version that a build or a rollback leaves serving.
type Served struct {
	Snapshot
	// Workers counts the query workers that serve it.
	Workers int `json:"workers"`
}

// Built is the outcome of a build.
type Built struct {
	Served
	// Built is false if nothing had changed.
	Built   bool    `json:"built"`
	Seconds float64 `json:"seconds"`
}

// BuildOptions are optional. Build fills in Cache and Memory.
type BuildOptions = builder.Options

// readingMemory is the default for an operation that only reads rows, which more would hardly speed up.
const readingMemory = 256 << 20

// withCache runs an operation that reads snapshots on local disk.
func (a *Admin) withCache(use func(*collection.Cache) error) error {
	return a.withMemory(builder.Memory(cmp.Or(a.cfg.Memory.Limit, readingMemory)), a.cfg.Cache.Dir, use)
}

func (a *Admin) withMemory(memory builder.Memory, dir string, use func(*collection.Cache) error) error {
	if a.cfg.Memory.Limit > 0 { // which makes this the process's only work
		defer memory.LimitHeap()()
	}
	cache, err := memory.OpenCache(dir, int64(a.cfg.Cache.Size))
	if err != nil {
		return err
	}
	defer cache.Close()
	return use(cache)
}

// Build builds and publishes a snapshot in this process.
func (a *Admin) Build(ctx context.Context, name string, opts BuildOptions) (built Built, err error) {
	start := time.Now()
	c, err := a.openForWriting(ctx, name)
	if err != nil {
		return built, err
	}
	opts.Memory = builder.Memory(a.cfg.Memory.Bytes())
	err = a.withMemory(opts.Memory, a.cfg.Cache.Dir, func(cache *collection.Cache) error {
		opts.Cache = cache
		result, err := builder.Build(ctx, c, opts)
		built.Built, built.Version = result.Built, result.Version
		return err
	})
	if err != nil {
		return built, err
	}
	built.Served, err = a.awaitServed(ctx, c, built.Version, opts.Progress)
	built.Seconds = time.Since(start).Seconds()
	return built, err
}

// Rollback serves a retained version again. With verify set it first checks that version's files.
func (a *Admin) Rollback(ctx context.Context, name string, number int64, verify bool, progress Progress) (Served, error) {
	c, err := a.openForWriting(ctx, name)
	if err != nil {
		return Served{}, err
	}
	if version := c.Catalog().Version(number); verify && version != nil {
		err := a.withCache(func(cache *collection.Cache) error {
			for i := range version.Parts {
				progress.set("checking the version's files", float64(i)/float64(len(version.Parts)))
				if err := c.VerifyPart(ctx, cache, number, &version.Parts[i], map[string]error{}); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return Served{}, fmt.Errorf("not rolled back: %w", err)
		}
	}
	if err := c.Rollback(ctx, number); err != nil {
		return Served{}, err
	}
	return a.awaitServed(ctx, c, number, progress)
}

// Verify reads every stored file of a collection.
func (a *Admin) Verify(ctx context.Context, name string, progress Progress) (report *survey.Report, err error) {
	c, err := a.open(ctx, name)
	if err != nil {
		return nil, err
	}
	err = a.withCache(func(cache *collection.Cache) error {
		report, err = survey.Verify(ctx, c, cache, progress.set)
		return err
	})
	return report, err
}

// ReadRows calls use with each shard's index, straight from the store. Version 0 means the rows as of
// now, and any other the rows of that version alone. The indexes cannot be searched.
func (a *Admin) ReadRows(ctx context.Context, name string, version int64, use func(index.Schema, []*index.Index) error) error {
	c, err := a.open(ctx, name)
	if err != nil {
		return err
	}
	return a.withCache(func(cache *collection.Cache) error {
		indexes := make([]*index.Index, c.Catalog().Shards)
		for i := range indexes {
			var shard *collection.Shard
			if version == 0 {
				shard, err = c.Load(ctx, cache, i)
			} else {
				shard, err = c.OpenShard(ctx, cache, version, i)
			}
			if err != nil {
				return err
			}
			defer shard.Close() // all the shards stay open for use
			indexes[i] = shard.Index
		}
		err := survivingFaults(indexes, func() error { return use(c.Catalog().Schema, indexes) })
		for _, x := range indexes {
			err = cmp.Or(x.CheckFiles(), err)
		}
		return err
	})
}

// survivingFaults turns a disk error under the indexes' mapped files into an error of read, which would otherwise end the program.
func survivingFaults(indexes []*index.Index, read func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		p := recover()
		if _, isFault := p.(interface{ Addr() uintptr }); isFault {
			err = errors.New("the disk failed under a downloaded snapshot")
		} else if p != nil && !slices.ContainsFunc(indexes, func(x *index.Index) bool { return x.CheckFiles() != nil }) {
			panic(p)
		}
	}()
	return read()
}
