package index_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

func TestRecallMeetsTheTargetUnderEveryMetric(t *testing.T) {
	for _, m := range metrics {
		t.Run(m.String(), func(t *testing.T) {
			t.Parallel()
			source := synth.New(24, 1)
			rows, queries := numbered(source.Take(6500)), source.Take(100)
			x, info := indexOf(t, index.Schema{Dim: 24, Metric: m}, rows, 4500)
			if !slices.ContainsFunc(info.Calibration, func(c index.Calibration) bool { return c.K == 10 && c.Recall == 0.95 && c.Beam > 0 }) {
				t.Fatalf("the graph never reached 0.95: %+v", info.Calibration)
			}
			if s := x.Stats(); s.HighErrorRows > s.TailRows/20 {
				t.Errorf("the tail is like the snapshot, yet: %+v", s)
			}
			for _, q := range []index.Query{{K: 10, Recall: 0.8}, {K: 10, Recall: 0.95}, {K: 40, Recall: 0.99}, {K: 300, Recall: 0.9}, {K: 10, Recall: 1}} {
				if got := recall(t, x, m, rows, queries, q); got < q.Recall-0.02 {
					t.Errorf("k=%d: recall %.3f, want %g", q.K, got, q.Recall)
				}
			}
		})
	}
}

func TestFiltersAndDeletesKeepRecallAndFillK(t *testing.T) {
	t.Parallel()
	source := synth.New(16, 2)
	vectors := source.Take(12000)
	// Sorted along one axis, a range of row numbers is a region, and most queries lie far from it.
	slices.SortFunc(vectors, func(a, b []float32) int { return int(math.Copysign(1, float64(a[0]-b[0]))) })
	rows, queries, rng := numbered(vectors), source.Take(40), rand.New(rand.NewPCG(1, 1))
	for i, n := range rng.Perm(len(rows)) {
		rows[i].Fields["random"] = int64(n)
	}
	rng.Shuffle(len(rows), func(a, b int) { rows[a], rows[b] = rows[b], rows[a] })
	x, _ := indexOf(t, index.Schema{Dim: 16}, rows, 9000)
	for _, deleted := range []int{0, 3000} {
		for _, r := range rows[:deleted] {
			if err := x.Apply([]index.Row{{ID: r.ID, Kind: index.Delete}}); err != nil {
				t.Fatal(err)
			}
		}
		for _, field := range []string{"n", "random"} {
			for _, limit := range []int64{12000, 6000, 1200, 120, 5, 0} {
				filter := must.Get(index.ParseFilter(fmt.Appendf(nil, `{%q: {"$lt": %d}}`, field, limit)))
				matches := slices.DeleteFunc(slices.Clone(rows[deleted:]), func(r index.Row) bool { return r.Fields[field].(int64) >= limit })
				if len(matches) == 0 {
					if hits := must.Get(x.Search(t.Context(), queries[0], index.Query{Filter: filter})); len(hits) != 0 {
						t.Errorf("%s < %d: got %v", field, limit, hits)
					}
				} else if got := recall(t, x, index.L2, matches, queries, index.Query{K: 10, Filter: filter}); got < 0.93 {
					t.Errorf("%d deleted, %s < %d: recall %.3f", deleted, field, limit, got)
				}
			}
		}
	}
}

func TestRecallHoldsWhileTheTailReplacesTheSnapshot(t *testing.T) {
	t.Parallel()
	source := synth.New(16, 8)
	rows, queries := numbered(source.Take(6000)), source.Take(60)
	x, _ := indexOf(t, index.Schema{Dim: 16}, rows, len(rows))
	for _, part := range []index.Rows{rows[:2000], rows[2000:5700], rows[5700:]} {
		for i := range part {
			part[i].Vector = source.Next()
		}
		if err := x.Apply(part); err != nil {
			t.Fatal(err)
		}
		q := index.Query{K: 10, Trace: new(index.Trace)}
		if got := recall(t, x, index.L2, rows, queries, q); got < 0.94 || !q.Trace.Approximate {
			t.Errorf("%+v: recall %.3f, by %+v", x.Stats(), got, q.Trace)
		}
	}
}

func TestQueriesUnlikeTheRowsGetAWiderBeam(t *testing.T) {
	t.Parallel()
	rows, queries := numbered(synth.New(48, 5).Take(6000)), synth.New(48, 6).Take(60)
	x, info := indexOf(t, index.Schema{Dim: 48}, rows, len(rows))
	usual := info.Calibration[6]
	plain := recall(t, x, index.L2, rows, queries, index.Query{K: usual.K, Beam: usual.Beam})
	if got := recall(t, x, index.L2, rows, queries, index.Query{K: usual.K, Recall: usual.Recall}); 1-got > 0.7*(1-plain) {
		t.Errorf("recall %.3f, and %.3f at the calibrated beam", got, plain)
	}
}

func TestTailRowFindsItself(t *testing.T) {
	t.Parallel()
	rows := numbered(synth.New(24, 7).Take(4500))
	x, _ := indexOf(t, index.Schema{Dim: 24}, rows, 3000)
	for _, r := range rows[3000:] {
		if hit := must.Get(x.Search(t.Context(), r.Vector, index.Query{K: 1}))[0]; hit.ID != r.ID || hit.Distance != 0 {
			t.Fatalf("row %s found %+v", r.ID, hit)
		}
	}
}

func TestTailThatDriftsIsStillFound(t *testing.T) {
	t.Parallel()
	source := synth.New(16, 3)
	old, centre := source.Take(3000), source.Next()
	moved := func(scale, shift float32, n int) [][]float32 {
		vectors := source.Take(n)
		for _, v := range vectors {
			for d := range v {
				v[d] = centre[d] + v[d]*scale + shift
			}
		}
		return vectors
	}
	for name, c := range map[string]struct{ scale, shift float32 }{"far away": {1, 40}, "crowded": {0.1, 0}, "finer than the codes": {1e-4, 0}} {
		rows := numbered(slices.Concat(old, moved(c.scale, c.shift, 2500)))
		x, _ := indexOf(t, index.Schema{Dim: 16}, rows, len(old))
		if got := recall(t, x, index.L2, rows, moved(c.scale, c.shift, 30), index.Query{K: 10}); got < 0.93 {
			t.Errorf("%s: recall %.3f", name, got)
		}
		if highError := x.Stats().HighErrorRows; (highError == 2500) != (c.shift != 0) {
			t.Errorf("%s: %d highError", name, highError)
		}
	}
}

func TestCopiesAreFoundThroughOneNode(t *testing.T) {
	t.Parallel()
	source := synth.New(8, 4)
	vectors := source.Take(2000)
	rows := numbered(slices.Concat(vectors, slices.Repeat(vectors[:3], 500)))
	x, _ := indexOf(t, index.Schema{Dim: 8}, rows, len(rows))
	if err := x.Apply([]index.Row{{ID: "0", Kind: index.Delete}}); err != nil {
		t.Fatal(err)
	}
	var ids []string
	for _, h := range must.Get(x.Search(t.Context(), vectors[0], index.Query{K: 3, Beam: 8})) {
		ids = append(ids, h.ID)
	}
	if want := []string{"2000", "2003", "2006"}; !slices.Equal(ids, want) {
		t.Errorf("got %v, want %v", ids, want)
	}
	if got := recall(t, x, index.L2, rows[1:], source.Take(50), index.Query{K: 10}); got < 0.93 {
		t.Errorf("recall %.3f", got)
	}
}

func TestMaxDistanceFieldsAndTies(t *testing.T) {
	x := must.Get(index.New(index.Schema{Dim: 1}, nil))
	var rows []index.Row
	for id, at := range map[string]float32{"10": 1, "9": -1, "b": 1, "a": -1, "far": 3} {
		rows = append(rows, index.Row{ID: id, Vector: []float32{at}, Fields: map[string]any{"name": id, "other": 1}})
	}
	if err := x.Apply(rows); err != nil {
		t.Fatal(err)
	}
	limit := 1.0
	got := fmt.Sprint(must.Get(x.Search(t.Context(), []float32{0}, index.Query{MaxDistance: &limit, Fields: []string{"name"}})))
	if want := "[{9 1 map[name:9] [] <nil>} {a 1 map[name:a] [] <nil>} {b 1 map[name:b] [] <nil>} {10 1 map[name:10] [] <nil>}]"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestBadSearchesNameTheirCause(t *testing.T) {
	x := must.Get(index.New(index.Schema{Dim: 2, Metric: index.Cosine}, nil))
	for want, c := range map[string]struct {
		vector []float32
		query  index.Query
	}{
		"3 dimensions, want 2": {vector: []float32{1, 2, 3}},
		"element 1 is NaN":     {vector: []float32{1, float32(math.NaN())}},
		"is infinite":          {vector: []float32{1, float32(math.Inf(-1))}},
		"square overflows":     {vector: []float32{1e30, 1}},
		"zero vector":          {vector: []float32{0, 0}},
		"limit is 1 to 10000":  {[]float32{1, 1}, index.Query{K: 10001}},
		"recall is 1.5":        {[]float32{1, 1}, index.Query{Recall: 1.5}},
	} {
		if _, err := x.Search(t.Context(), c.vector, c.query); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

// lateContext expires once the search is under way.
type lateContext struct {
	context.Context
	asked int
}

func (c *lateContext) Err() error {
	c.asked++
	if c.asked > 1 {
		return context.DeadlineExceeded
	}
	return nil
}

func TestLongScanHonoursItsDeadline(t *testing.T) {
	x := must.Get(index.New(index.Schema{Dim: 2}, nil))
	if err := x.Apply(numbered(synth.New(2, 1).Take(20000))); err != nil {
		t.Fatal(err)
	}
	if _, err := x.Search(&lateContext{Context: t.Context()}, []float32{0, 0}, index.Query{}); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v", err)
	}
}
