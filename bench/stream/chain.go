package main

import (
	"context"
	"errors"
	"os"
	"slices"

	"github.com/cairn-search/cairn/build"
	"github.com/cairn-search/cairn/index"
)

// chain is an index that is built again after each batch of writes.
type chain struct {
	schema  index.Schema
	dir     string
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

func (v version) model() uint64 {
	if v.snapshot == nil || v.snapshot.Model() == nil {
		return 0
	}
	return v.snapshot.Model().ID()
}

// close leaves open the files that a later version shares.
func (v version) close(shared []*index.File) (err error) {
	if v.snapshot != nil {
		err = v.snapshot.Close()
	}
	for _, f := range v.files {
		if !slices.Contains(shared, f) {
			err = errors.Join(err, f.Close())
		}
	}
	return err
}

func (c *chain) close() error {
	return errors.Join(c.previous.close(c.serving.files), c.serving.close(nil))
}

// upkeep is what a batch of writes cost. Its times are CPU times, and the first is the sum of the others.
type upkeep struct {
	Seconds      float64 `json:"cpu_seconds"`
	ApplySeconds float64 `json:"apply_seconds"`
	BuildSeconds float64 `json:"build_seconds"`
	OpenSeconds  float64 `json:"open_seconds"`
	File         string  `json:"file"`
	FileBytes    int64   `json:"file_bytes"`
}

// advance applies the rows, builds, and serves the result.
func (c *chain) advance(ctx context.Context, rows []index.Row) (u upkeep, err error) {
	u.ApplySeconds, err = cpuSeconds(func() error { return c.serving.index.Apply(rows) })
	if err != nil {
		return u, err
	}
	out, err := os.CreateTemp(c.dir, "*.index")
	if err != nil {
		return u, err
	}
	// The file lasts for as long as it is mapped.
	defer func() { err = errors.Join(err, out.Close(), os.Remove(out.Name())) }()
	var kept int
	u.BuildSeconds, err = cpuSeconds(func() (err error) {
		kept, err = build.Update(ctx, out, c.schema, c.serving.index.Table(), build.Options{})
		return err
	})
	if err != nil {
		return u, err
	}
	u.OpenSeconds, err = cpuSeconds(func() error { return c.serve(out.Name(), kept) })
	if err != nil {
		return u, err
	}
	stat, err := out.Stat()
	if err != nil {
		return u, err
	}
	u.Seconds = u.ApplySeconds + u.BuildSeconds + u.OpenSeconds
	u.File, u.FileBytes = fileKind(len(c.previous.files), kept, c.previous.model() != c.serving.model()), stat.Size()
	return u, nil
}

// serve swaps in the version that has a new file after the first kept of the serving one's.
func (c *chain) serve(path string, kept int) error {
	file, err := index.OpenFile(path)
	if err != nil {
		return err
	}
	next := version{files: append(slices.Clone(c.serving.files[:kept]), file)}
	next.snapshot, err = index.Join(next.files...)
	if err == nil {
		next.index, err = index.New(c.schema, next.snapshot)
	}
	if err != nil {
		return errors.Join(err, next.close(c.serving.files))
	}
	retired := c.previous
	c.previous, c.serving = c.serving, next
	return retired.close(c.previous.files)
}
