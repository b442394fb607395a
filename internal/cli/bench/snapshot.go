package bench

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cairn-search/cairn/build"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/benchkit"
)

// built is a snapshot, ready to search.
type built struct {
	*index.Index
	snapshot *index.Snapshot
	// Both are zero if the snapshot was reused.
	seconds float64
	peakRSS int64
}

// openAll opens a snapshot of all the set's rows, and returns the set's searches of it.
func (s *session) openAll(ctx context.Context, variant string, opts build.Options) (built, benchkit.Searches, error) {
	b, err := s.open(ctx, variant, s.set.Rows(), opts)
	if err != nil {
		return b, benchkit.Searches{}, err
	}
	truth, err := s.set.Truth(ctx)
	return b, benchkit.Searches{Index: b.Index, Queries: s.set.Queries, Truth: truth, Query: index.Query{K: index.DefaultK}}, err
}

// open builds a snapshot, or reuses the one that --snapshot names. Each variant has its own file.
func (s *session) open(ctx context.Context, variant string, rows benchkit.Rows, opts build.Options) (b built, err error) {
	path := s.Snapshot
	if path == "" {
		path = filepath.Join(s.scratch, "snapshot")
	}
	path += variant
	if _, err := os.Stat(path); err != nil {
		start := time.Now()
		if err := s.build(ctx, path, rows, opts); err != nil {
			return b, err
		}
		b.seconds, b.peakRSS = time.Since(start).Seconds(), peakRSS()
	}
	if b.snapshot, err = index.Open(path); err != nil {
		return b, err
	}
	s.snapshots = append(s.snapshots, b.snapshot)
	if have := b.snapshot.Info().Rows; have != rows.Len() {
		return b, fmt.Errorf("%s holds %d rows and not %d: remove it", path, have, rows.Len())
	}
	b.Index, err = index.New(s.set.Schema, b.snapshot)
	return b, err
}

func (s *session) build(ctx context.Context, path string, rows benchkit.Rows, opts build.Options) error {
	f, err := os.Create(path + ".part")
	if err != nil {
		return err
	}
	start, last := time.Now(), ""
	opts.Progress = func(stage string, _ float64) {
		if stage != last {
			_, _ = fmt.Fprintf(s.log, "%6.1f s  %s\n", time.Since(start).Seconds(), stage)
		}
		last = stage
	}
	err = build.Write(ctx, f, s.set.Schema, rows, opts)
	if err = errors.Join(err, f.Close()); err != nil {
		return errors.Join(err, os.Remove(f.Name()))
	}
	return os.Rename(f.Name(), path)
}

// peakRSS is the most memory that the process has held, the mapped data set included.
func peakRSS() int64 {
	var usage unix.Rusage
	if unix.Getrusage(unix.RUSAGE_SELF, &usage) != nil {
		return 0
	}
	if runtime.GOOS == "darwin" {
		return usage.Maxrss
	}
	return usage.Maxrss << 10
}
