package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"path/filepath"
	"sync/atomic"

	"github.com/cairn-search/cairn/arrowio"
	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
)

// fileSource reads the good rows of files, and reports the bad ones.
type fileSource struct {
	console *console
	parts   []part
	opts    arrowio.Options
	schema  index.Schema // without a dimension, it takes that of the first vector
	listed  int
	// sending, if set, sees each row before it is sent, and whether its id is a number that it was given.
	sending func(row client.Row, numbered bool)

	share         atomic.Uint64 // of all the bytes that has been read, as float64 bits
	read, refused int
	wrongLengths  wrongLengths
	unlisted      []string
}

// newFileSource makes sure that every file exists, so that a mistyped name loads nothing.
func newFileSource(c *console, paths []string, opts arrowio.Options, listed int) (*fileSource, error) {
	f := &fileSource{console: c, opts: opts, listed: listed}
	noted := false
	for _, path := range paths {
		parts, err := partsOf(path)
		if err != nil {
			return nil, err
		}
		f.parts = append(f.parts, parts...)
		if key, _, ok := partitionOf(filepath.Base(filepath.Dir(parts[0].path))); ok && len(parts[0].fields) == 0 && !noted {
			c.warn("%s: to load %q as a field, name the folder above the one that it names", parts[0].path, key)
			noted = true
		}
	}
	return f, nil
}

func (f *fileSource) each(ctx context.Context, emit func(client.Row) bool) error {
	var before, all int64
	for _, p := range f.parts {
		all += p.size
	}
	f.opts.Dim = f.schema.Dim
	for _, p := range f.parts {
		file, err := openFile(ctx, f.console, p.path, f.opts)
		if err != nil {
			return err
		}
		err = f.readFile(file, p, emit, func() {
			share := shareRead(file)
			if share != unknown && all > 0 {
				share = (float64(before) + share*float64(p.size)) / float64(all)
			}
			f.share.Store(math.Float64bits(share))
		})
		f.opts.FirstID, before = file.NextID(), before+p.size
		if err = cmp.Or(err, file.Close()); err != nil {
			return fmt.Errorf("%s: %w", fileName(p.path), err)
		}
	}
	return nil
}

func (f *fileSource) readFile(file *arrowio.Reader, p part, emit func(client.Row) bool, advance func()) error {
	for {
		row, err := file.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if _, bad := errors.AsType[*arrowio.RowError](err); err != nil && !bad {
			return err
		}
		f.read++
		if f.read%rowsQueued == 1 {
			advance()
		}
		if err == nil {
			p.addFields(&row)
			f.schema.Dim = cmp.Or(f.schema.Dim, len(row.Vector))
			if err = (arrowio.Topic{Schema: f.schema, Columns: f.opts.Columns}).CheckRow(row); err != nil {
				f.wrongLengths.see(row.Vector, f.schema.Dim)
				err = fmt.Errorf("%s (id %.64q): %w", file.Place(), row.ID, err)
			}
		}
		if err != nil {
			f.refused++
			if f.refused <= f.listed {
				f.unlisted = append(f.unlisted, fmt.Sprintf("%s: %v", fileName(p.path), err))
			}
		} else {
			if f.sending != nil {
				f.sending(row, file.NextID() > f.opts.FirstID)
			}
			if !emit(row) {
				return context.Canceled
			}
		}
		if !f.wrongLengths.all(f.read) {
			f.listRefused()
		}
	}
}

func (f *fileSource) shareDone(sent) float64 { return math.Float64frombits(f.share.Load()) }

// listRefused prints the refusals that were held back while the whole file looked wrong.
func (f *fileSource) listRefused() {
	for _, line := range f.unlisted {
		f.console.warn("%s", line)
	}
	f.unlisted = nil
}

func (f *fileSource) refusal() error {
	switch {
	case f.refused == 0:
		return nil
	case f.refused > f.listed:
		return fmt.Errorf("refused %s of %s; --list-refused %d names them all", grouped(f.refused), count(f.read, "row"), f.refused)
	}
	return fmt.Errorf("refused %s of %s", grouped(f.refused), count(f.read, "row"))
}

// wrongLengths counts vectors that share one wrong length. When all do, the mistake is the file, not its rows.
type wrongLengths struct{ dim, count int }

func (m *wrongLengths) see(vector []float32, want int) {
	if len(vector) != want && len(vector) > 0 && (m.count == 0 || m.dim == len(vector)) {
		m.dim = len(vector)
		m.count++
	}
}

func (m *wrongLengths) all(rows int) bool { return rows > 0 && m.count == rows }
