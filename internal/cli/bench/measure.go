package bench

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cairn-search/cairn/build"
	"github.com/cairn-search/cairn/index"
)

// built is a snapshot, ready to search.
type built struct {
	*index.Index
	snapshot *index.Snapshot
	// Both are zero if the snapshot was reused.
	seconds float64
	peakRSS int64
}

// open builds a snapshot, or reuses the one that --snapshot names. Each variant has its own file.
func (s *session) open(variant string, rows table, opts build.Options) (b built, err error) {
	path := s.Snapshot
	if path == "" {
		path = filepath.Join(s.scratch, "snapshot")
	}
	path += variant
	if _, err := os.Stat(path); err != nil {
		start := time.Now()
		if err := s.build(path, rows, opts); err != nil {
			return b, err
		}
		b.seconds, b.peakRSS = time.Since(start).Seconds(), peakRSS()
	}
	if b.snapshot, err = index.Open(path); err != nil {
		return b, err
	}
	s.cleanups = append(s.cleanups, b.snapshot.Close)
	if have := b.snapshot.Info().Rows; have != rows.Len() {
		return b, fmt.Errorf("%s holds %d rows and not %d: remove it", path, have, rows.Len())
	}
	b.Index, err = index.New(s.schema, b.snapshot)
	return b, err
}

func (s *session) build(path string, rows table, opts build.Options) error {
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
	err = build.Write(s.ctx, f, s.schema, rows, opts)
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

// workload is queries with their true answers.
type workload struct {
	queries [][]float32
	truth   [][]int32
	batch   int // above 1, how many are asked at once
}

// workload returns the data set's queries, for an index that holds all its rows.
func (s *session) workload(x *index.Index) (workload, error) {
	if s.truth != nil {
		return workload{queries: s.queries, truth: s.truth}, nil
	}
	return s.scanned(x, s.queries, index.Query{K: 100})
}

// scanned answers queries exactly.
func (s *session) scanned(x *index.Index, queries [][]float32, q index.Query) (workload, error) {
	w := workload{queries: queries}
	q.Exact = true
	for _, v := range queries {
		hits, err := x.Search(s.ctx, v, q)
		if err != nil {
			return w, err
		}
		w.truth = append(w.truth, numbers(hits))
	}
	return w, nil
}

func numbers(hits []index.Hit) []int32 {
	out := make([]int32, len(hits))
	for i, h := range hits {
		n, _ := strconv.Atoi(h.ID) // this package made the ids
		out[i] = int32(n)
	}
	return out
}

// point is one setting's result. Recall counts ids, with no allowance for ties.
type point struct {
	Beam   int     `json:"beam,omitempty"`
	Recall float64 `json:"recall"`
	QPS    float64 `json:"qps"`
	filled bool    // whether every query got all the hits it could
}

const (
	passes = 3
	// Past this, one pass is steady enough.
	longPass = 2 * time.Second
)

// measure scores one pass over the queries, and times the best of several.
func (s *session) measure(x *index.Index, w workload, q index.Query) (point, error) {
	p, results := point{Beam: q.Beam}, make([][]index.Hit, len(w.queries))
	for range passes {
		took, err := s.pass(x, w, q, results)
		if err != nil {
			return p, err
		}
		p.QPS = max(p.QPS, float64(len(w.queries))/took.Seconds())
		if took > longPass {
			break
		}
	}
	p.Recall, p.filled = w.score(results, q.K)
	return p, nil
}

// pass puts each query's hits in results, and returns how long that took.
func (s *session) pass(x *index.Index, w workload, q index.Query, results [][]index.Hit) (time.Duration, error) {
	start := time.Now()
	if w.batch > 1 {
		for at := 0; at < len(w.queries); at += w.batch {
			hits, err := x.SearchMany(s.ctx, w.queries[at:min(at+w.batch, len(w.queries))], q)
			if err != nil {
				return 0, fmt.Errorf("the batch from query %d: %w", at, err)
			}
			copy(results[at:], hits)
		}
		return time.Since(start), nil
	}
	for i, v := range w.queries {
		var err error
		if results[i], err = x.Search(s.ctx, v, q); err != nil {
			return 0, fmt.Errorf("query %d: %w", i, err)
		}
	}
	return time.Since(start), nil
}

// score returns the recall of some results, and whether each has all the hits that it could.
func (w workload) score(results [][]index.Hit, k int) (recall float64, filled bool) {
	found, wanted, filled := 0, 0, true
	for i, hits := range results {
		truth := w.truth[i][:min(k, len(w.truth[i]))]
		wanted, filled = wanted+len(truth), filled && len(hits) >= len(truth)
		for _, n := range numbers(hits) {
			if slices.Contains(truth, n) {
				found++
			}
		}
	}
	return float64(found) / float64(max(wanted, 1)), filled
}

// sweep widens the beam until recall passes a mark, or the beam a limit.
func (s *session) sweep(x *index.Index, w workload, q index.Query, expand func(beam int) int, mark float64, limit int) ([]point, error) {
	var points []point
	for q.Beam = q.K; q.Beam <= limit; q.Beam = max(q.Beam+2, q.Beam*5/4) {
		if expand != nil {
			q.Expand = expand(q.Beam)
		}
		p, err := s.measure(x, w, q)
		if err != nil {
			return nil, err
		}
		points = append(points, p)
		if p.Recall > mark {
			break
		}
	}
	return points, nil
}

// printf writes to a table, whose Flush reports any failure.
func printf(w io.Writer, format string, args ...any) {
	_, _ = fmt.Fprintf(w, format, args...)
}
