package cli

import (
	"bufio"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sync/atomic"

	"github.com/cairn-search/cairn/arrowio"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/config"
)

type exportCommand struct {
	Name     collectionName `arg:"" predictor:"collection" help:"The collection."`
	File     string         `arg:"" predictor:"file" help:"A .parquet, .arrow or .jsonl file, or - for standard output."`
	Format   string         `enum:",parquet,arrow,jsonl" default:"" placeholder:"FORMAT" help:"parquet, arrow or jsonl, whatever the extension."`
	Snapshot version        `placeholder:"V" help:"Export this retained version, with no later writes."`
}

func (*exportCommand) Help() string {
	return `Reads the store, so it needs no worker. Loading the file gives the same collection. Examples:

	cairn export docs docs.parquet
	cairn export docs - | gzip > docs.jsonl.gz`
}

func (c *exportCommand) Run(ctx context.Context, s *session) (err error) {
	format := c.Format
	if c.File == standardStream {
		format = cmp.Or(format, "jsonl")
		s.willStream()
		if format != "jsonl" && terminalWidth(s.stdout) > 0 {
			return config.Usagef("%s is not text: name a file, or redirect standard output", format)
		}
	} else if format == "" {
		if format, err = arrowio.ExportFormat(c.File); err != nil {
			return config.UsageError{Err: err}
		}
	}
	s.progress("reading the collection", unknown)
	rows := 0
	export := func(w io.Writer) error {
		return s.ReadRows(ctx, string(c.Name), int64(c.Snapshot), func(schema index.Schema, shards []*index.Index) error {
			var written atomic.Int64
			tables := make([]index.Table, len(shards))
			for i, shard := range shards {
				rows += shard.Stats().Rows
				tables[i] = countedTable{shard.Table(), &written}
			}
			out := bufio.NewWriter(writerFunc(func(p []byte) (int, error) {
				if err := ctx.Err(); err != nil {
					return 0, err
				}
				s.progress("writing "+count(rows, "row"), float64(written.Load())/float64(max(rows, 1)))
				return w.Write(p)
			}))
			return cmp.Or(arrowio.Export(out, format, schema.Dim, tables...), out.Flush())
		})
	}
	if c.File == standardStream {
		return export(s.stdout)
	}
	if err := writeWhole(c.File, export); err != nil {
		return err
	}
	return s.print(map[string]any{"rows": rows, "file": c.File, "format": format},
		fmt.Sprintf("Exported %s of %s to %s.", count(rows, "row"), c.Name, c.File))
}

// countedTable counts the vectors that are read from it.
type countedTable struct {
	index.Table
	read *atomic.Int64
}

func (t countedTable) Vector(i int, buf []float32) []float32 {
	t.read.Add(1)
	return t.Table.Vector(i, buf)
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

// writeWhole replaces the file at path only once write has succeeded. A pipe, a device or a link is
// written in place.
func writeWhole(path string, write func(io.Writer) error) error {
	target, mode := path+"."+rand.Text()[:8]+".partial", fs.FileMode(0o666)
	if info, err := os.Lstat(path); err == nil && info.Mode().IsRegular() {
		mode = info.Mode().Perm()
	} else if err == nil {
		target = path
	}
	f, err := os.OpenFile(target, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, mode)
	if err != nil {
		return fmt.Errorf("cannot write %s: %w", path, errors.Unwrap(err))
	}
	if target == path {
		return cmp.Or(write(f), f.Close())
	}
	if err = cmp.Or(write(f), f.Sync(), f.Close()); err == nil {
		err = os.Rename(target, path)
	}
	if err != nil {
		_ = os.Remove(target)
	}
	return err
}
