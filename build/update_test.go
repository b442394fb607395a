package build

import (
	"bytes"
	"context"
	"io"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/oracle"
)

// Rows are added, replaced, deleted and put back, often with the vector of another row, through deltas and merges.
func TestUpdatesMatchAPlainMap(t *testing.T) {
	const dim, ids = 8, 1700
	for name, kind := range map[string]struct {
		metric index.Metric
		change func(row int, x float32) float32
	}{
		"l2":     {index.L2, func(_ int, x float32) float32 { return x }},
		"dot":    {index.Dot, func(row int, x float32) float32 { return x * float32(1+row%3) }},
		"floats": {index.L1, func(row int, x float32) float32 { return x + float32(row%2)*1e5 }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rng, vectors := rand.New(rand.NewPCG(1, 2)), mapped(synth.New(dim, 1).Take(4000), kind.change)
			put := func(id int, v []float32) index.Row {
				return index.Row{ID: strconv.Itoa(id), Vector: v, Fields: map[string]any{"n": rng.Int64N(4)}}
			}
			var rows index.Rows
			for id := range 1500 {
				rows = append(rows, put(id, vectors[id%1400]))
			}
			c, used, kepts := newChain(t, kind.metric, rows), 1400, map[int]bool{}
			filter := must.Get(index.ParseFilter([]byte(`{"n": 1}`)))
			for round := range 14 {
				rows = nil
				for range []int{1, 60, 250}[round%3] {
					id := rng.IntN(ids)
					switch old := c.want[strconv.Itoa(id)]; {
					case rng.IntN(5) == 0:
						rows = append(rows, index.Row{ID: strconv.Itoa(id), Kind: index.Delete})
					case rng.IntN(5) == 0:
						rows = append(rows, put(id, vectors[used-1-rng.IntN(100)]))
					case rng.IntN(8) == 0 && old.Vector != nil:
						rows = append(rows, put(id, old.Vector))
					default:
						rows, used = append(rows, put(id, vectors[used])), used+1
					}
				}
				before, query := c.x, vectors[len(vectors)-1-round]
				if kept := c.update(rows, Options{}); kept < len(c.files)-1 || len(c.files) > 1+maxDeltas {
					t.Fatalf("%d files", len(c.files))
				} else {
					kepts[min(kept, 1)+min(kept/maxDeltas, 1)] = true
				}
				c.check()
				live := slices.DeleteFunc(slices.Collect(maps.Values(c.want)), func(r index.Row) bool { return r.Kind == index.Delete })
				want := oracle.Nearest(kind.metric, live, query, 20)
				// The old files with their tail must still hold the same rows.
				for _, x := range []*index.Index{before, c.x} {
					got := must.Get(x.Search(t.Context(), query, index.Query{K: 20, Exact: true}))
					if !slices.EqualFunc(got, want, func(a, b index.Hit) bool { return a.ID == b.ID }) {
						t.Fatalf("round %d: got %v, want %v", round, got, want)
					}
				}
				for _, q := range []index.Query{{K: 10, Beam: 40}, {K: 5, Filter: filter}} {
					if got := recall(t, c.x, vectors[len(vectors)-30:], q); got < 0.93 {
						t.Fatalf("round %d: recall %.3f with %+v", round, got, q)
					}
				}
			}
			if len(kepts) != 3 {
				t.Errorf("want a whole file, few deltas and many, and got only %v", kepts)
			}
		})
	}
}

func deletions(from, to int) (rows index.Rows) {
	for id := from; id < to; id++ {
		rows = append(rows, index.Row{ID: strconv.Itoa(id), Kind: index.Delete})
	}
	return rows
}

func TestAnUpdateRemakesOnlyWhatItMust(t *testing.T) {
	const rows = 1600
	scaled := func(n int, by float32) index.Rows {
		return numbered(mapped(synth.New(8, 1).Take(rows + n)[rows:], func(_ int, x float32) float32 { return x * by }))
	}
	base := newChain(t, index.L2, numbered(synth.New(8, 1).Take(rows)))
	for name, c := range map[string]struct {
		rows          index.Rows
		opts          Options
		delta, remade bool
	}{
		"nothing":                {delta: true},
		"a few rows":             {rows: scaled(16, 1), delta: true},
		"a few deletes":          {rows: deletions(0, 16), delta: true},
		"most rows":              {rows: scaled(1000, 1), remade: true},
		"too few rows left":      {rows: deletions(0, 700), remade: true},
		"rows out of range":      {rows: scaled(40, 100), remade: true},
		"settings for the graph": {opts: Options{Degree: 16}, remade: true},
		"deletes to forget":      {rows: deletions(0, 16), opts: Options{ForgetDeletesBefore: rows + 9}},
	} {
		t.Run(name, func(t *testing.T) {
			fork := *base
			fork.T, fork.want, fork.x = t, maps.Clone(base.want), must.Get(index.New(base.schema, base.snapshot))
			kept := fork.update(c.rows, c.opts)
			maps.DeleteFunc(fork.want, func(_ string, r index.Row) bool {
				return r.Kind == index.Delete && r.Version.Stamp < c.opts.ForgetDeletesBefore
			})
			fork.check()
			remade := fork.data().Drift.Trained == 0
			if (kept == 1) != c.delta || remade != c.remade || c.delta && fork.size > base.size/20 {
				t.Errorf("kept %d files, remade %t, and wrote %d bytes after %d", kept, remade, fork.size, base.size)
			}
		})
	}
}

func TestRowsOutsideTheCodesAreFoundThroughMerges(t *testing.T) {
	c := newChain(t, index.L2, numbered(synth.New(8, 1).Take(1500)))
	var far index.Rows
	for round := range maxDeltas + 3 {
		// They all have the codes of one corner.
		far = append(far, index.Row{ID: "far" + strconv.Itoa(round), Vector: slices.Repeat([]float32{20 + float32(round)}, 8)})
		var opts Options
		if round == maxDeltas+2 {
			opts.ForgetDeletesBefore = 1 // which makes a whole file
		}
		c.update(append(deletions(round, round+1), far[round]), opts)
		for _, r := range far {
			hits := must.Get(c.x.Search(t.Context(), r.Vector, index.Query{K: 2, Beam: 2}))
			if hits[0].ID != r.ID || hits[1].ID == r.ID || len(c.data().ClippedRows) != len(far) {
				t.Fatalf("round %d: %s found %v, with the clipped rows %v", round, r.ID, hits, c.data().ClippedRows)
			}
		}
	}
}

func TestAnUpdateIsTheSameOnAnyThreadsAndCanBeCancelled(t *testing.T) {
	vectors := synth.New(8, 1).Take(2100)
	c := newChain(t, index.Cosine, numbered(vectors[:1700]))
	must.OK(t, c.x.Apply(slices.Concat(numbered(vectors)[1700:], index.Rows{{ID: "5", Kind: index.Delete, Version: index.Version{Stamp: 1e6}}})))
	var files [2]bytes.Buffer
	for i, threads := range []int{1, 5} {
		var shares []float64
		must.Get(Update(t.Context(), &files[i], c.schema, c.x.Table(), Options{Threads: threads, Progress: func(_ string, done float64) {
			shares = append(shares, done)
		}}))
		if !slices.IsSorted(shares) || shares[len(shares)-1] != 1 {
			t.Errorf("progress: %v", shares)
		}
	}
	if !bytes.Equal(files[0].Bytes(), files[1].Bytes()) {
		t.Error("the files differ")
	}
	ctx, cancel := context.WithCancel(t.Context())
	_, err := Update(ctx, io.Discard, c.schema, c.x.Table(), Options{Progress: func(stage string, _ float64) {
		if stage == "linking" {
			cancel()
		}
	}})
	must.Be(t, err, context.Canceled)
}

func TestFilesJoinOnlyInTheirOrder(t *testing.T) {
	c := newChain(t, index.L2, numbered(synth.New(8, 1).Take(1200)))
	c.update(deletions(0, 1), Options{})
	c.update(deletions(1, 2), Options{})
	whole, first, second := c.files[0], c.files[1], c.files[2]
	for _, files := range [][]*index.File{{whole, second}, {whole, second, first}, {whole, whole}, {whole, first, first}} {
		_, err := index.Join(files...)
		must.Be(t, err, index.ErrCorrupt, "not a delta of the file before it")
	}
	if _, err := index.Join(first, second); err == nil {
		t.Error("deltas alone made a snapshot")
	}
}
