package workload

import (
	"context"
	"errors"
	"os"
	"slices"

	"github.com/cairn-search/cairn/bench/rig"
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
func (c *chain) advance(ctx context.Context, writes []index.Row) {
	if c.serving.index == nil {
		c.serving.index = rig.Must(index.New(c.schema, nil))
	}
	c.batches++
	for i := range writes {
		writes[i].Version = index.Version{Stamp: c.batches}
	}
	rig.Check(c.serving.index.Apply(writes))
	c.build(ctx, c.serving.index.Table())
}

// build writes one more file, and serves it joined to the files that the build has kept.
func (c *chain) build(ctx context.Context, rows index.Table) {
	out := rig.Must(os.CreateTemp(c.dir, "*.index"))
	// The file lasts for as long as it is mapped.
	defer func() { rig.Check(errors.Join(out.Close(), os.Remove(out.Name()))) }()
	kept := rig.Must(build.Update(ctx, out, c.schema, rows, build.Options{}))
	file := rig.Must(index.OpenFile(out.Name()))
	c.previous.close(c.serving.files)
	c.previous, c.serving = c.serving, version{files: append(slices.Clone(c.serving.files[:kept]), file)}
	c.serving.snapshot = rig.Must(index.Join(c.serving.files...))
	c.serving.index = rig.Must(index.New(c.schema, c.serving.snapshot))
}
