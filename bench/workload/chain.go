package workload

import (
	"context"
	"errors"
	"os"
	"slices"

	"github.com/cairn-search/cairn/build"
	"github.com/cairn-search/cairn/index"
)

// chain is an index in this process that is built again after each batch of writes. It does the work of a builder and
// of one query worker, with no log or store between them.
type chain struct {
	schema  index.Schema
	dir     string
	batches int64
	serving version
	// previous has the last batch in its tail. It stays open until the next, so that it can be searched too.
	previous version
}

// version is a snapshot with its files. Before the first build it has only an index.
type version struct {
	index    *index.Index
	snapshot *index.Snapshot
	files    []*index.File
}

// close leaves open the files that a later version shares. They were only read, so a failure loses nothing.
func (v version) close(shared []*index.File) {
	if v.snapshot != nil {
		_ = v.snapshot.Close()
	}
	for _, f := range v.files {
		if !slices.Contains(shared, f) {
			_ = f.Close()
		}
	}
}

func (c *chain) close() {
	c.previous.close(c.serving.files)
	c.serving.close(nil)
}

// advance applies writes to distinct ids, builds, and serves the result.
func (c *chain) advance(ctx context.Context, writes []index.Row) (err error) {
	if c.serving.index == nil {
		if c.serving.index, err = index.New(c.schema, nil); err != nil {
			return err
		}
	}
	c.batches++
	for i := range writes {
		writes[i].Version = index.Version{Stamp: c.batches}
	}
	if err := c.serving.index.Apply(writes); err != nil {
		return err
	}
	return c.build(ctx, c.serving.index.Table())
}

// build writes one more file, and serves it joined to the files that the build has kept.
func (c *chain) build(ctx context.Context, rows index.Table) (err error) {
	out, err := os.CreateTemp(c.dir, "*.index")
	if err != nil {
		return err
	}
	// The file lasts for as long as it is mapped.
	defer func() { err = errors.Join(err, out.Close(), os.Remove(out.Name())) }()
	kept, err := build.Update(ctx, out, c.schema, rows, build.Options{})
	if err != nil {
		return err
	}
	file, err := index.OpenFile(out.Name())
	if err != nil {
		return err
	}
	c.previous.close(c.serving.files)
	c.previous, c.serving = c.serving, version{files: append(slices.Clone(c.serving.files[:kept]), file)}
	if c.serving.snapshot, err = index.Join(c.serving.files...); err != nil {
		return err
	}
	c.serving.index, err = index.New(c.schema, c.serving.snapshot)
	return err
}
