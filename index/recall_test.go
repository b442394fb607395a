//go:build !race && !lowertier

// These are statistics over builds, which the race detector and the portable kernels make ten times as slow.

package index_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// againstExact returns the recall of searches, by the exact ones that other tests hold to a plain scan.
func againstExact(t *testing.T, x *index.Index, queries [][]float32, truth [][]index.Hit, q index.Query) float64 {
	found := 0
	for i, v := range queries {
		for _, h := range must.Get(x.Search(t.Context(), v, q)) {
			if h.Distance <= truth[i][q.K-1].Distance {
				found++
			}
		}
	}
	return float64(found) / float64(q.K*len(queries))
}

var recallSeeds = flag.Int("seeds", 4, "how many data sets the recall property draws")

// With no audits, every query here is a new worker's first. The bounds are those that docs/search.md promises.
func TestFirstQueriesGetTheTargetOnClusteredChunkedAndBlendedData(t *testing.T) {
	const rowCount, queryCount = 9000, 300
	for seed := range uint64(*recallSeeds) {
		rng := rand.New(rand.NewPCG(seed, 1))
		each := []int{1, 8, 40, 150}[seed%4] + rng.IntN(1+int(seed%4)*5)
		schema := index.Schema{Dim: 32 + 16*rng.IntN(4), Metric: metrics[rng.IntN(3)]}
		noise, inTail, blended := 0.2+0.3*rng.Float64(), rng.IntN(2)*rowCount/6, 2+rng.IntN(15)
		t.Run(fmt.Sprintf("%d chunks, noise %.2f, %d-d %v, tail %d", each, noise, schema.Dim, schema.Metric, inTail), func(t *testing.T) {
			t.Parallel()
			corpus := synth.NewCorpus(schema.Dim, seed)
			vectors := corpus.Chunks(rowCount/each, each, noise)
			x, _ := indexOf(t, schema, numbered(vectors), len(vectors)-inTail)
			for _, kind := range []struct {
				name      string
				queries   [][]float32
				shortfall float64
			}{
				{"new documents", corpus.Chunks(queryCount, 1, noise), 0.025},
				{fmt.Sprint("means of ", blended), synth.Blends(vectors, queryCount, blended, seed), 0.05},
			} {
				truth := exactHits(t, x, kind.queries, index.Query{K: 100})
				for k, count := range map[int]int{1: queryCount, 10: queryCount / 2, 100: queryCount / 10} {
					for _, target := range []float64{0.9, 0.95, 0.99} {
						if got := againstExact(t, x, kind.queries[:count], truth, index.Query{K: k, Recall: target}); got < target-kind.shortfall {
							t.Errorf("%s, k=%d: recall %.3f, want %g", kind.name, k, got, target)
						}
					}
				}
			}
		})
	}
}

func TestRecallRisesWithEffortAndAScanIsExact(t *testing.T) {
	t.Parallel()
	corpus := synth.NewCorpus(384, 3)
	vectors := corpus.Chunks(9200, 1, 0.3)
	x, info := indexOf(t, index.Schema{Dim: 384, Metric: index.Cosine}, numbered(vectors), 8200)
	if !strings.Contains(info.Encoding, "projection") {
		t.Fatalf("the encoding is %q, which ranks too well to test re-scoring", info.Encoding)
	}
	must.OK(t, x.Apply([]index.Row{{ID: "0", Deleted: true}, {ID: "9000", Deleted: true}}))
	queries := slices.Concat(synth.Blends(vectors, 100, 4, 1), corpus.Chunks(20, 1, 2), [][]float32{vectors[0], vectors[9000], vectors[9001]})
	truth, last := exactHits(t, x, queries, index.Query{K: 10}), 0.0
	for _, effort := range []float64{index.LeastEffort, -3, 0} {
		var trace index.Trace
		got := againstExact(t, x, queries, truth, index.Query{K: 10, Recall: 0.9, Effort: effort, Trace: &trace})
		if got <= last || !trace.Approximate || trace.Hardness < 1 {
			t.Errorf("effort %g: recall %.3f after %.3f, with %+v", effort, got, last, trace)
		}
		last = got
	}
	for _, filter := range []*index.Filter{nil, must.Get(index.ParseFilter([]byte(`{"n": {"$gt": 4000}}`)))} {
		for _, k := range []int{1, 10, 100} {
			q := index.Query{K: k, Filter: filter}
			got := must.Get(x.Scan(t.Context(), queries, slices.Repeat([]index.Query{q}, len(queries))))
			if !reflect.DeepEqual(got, exactHits(t, x, queries, q)) {
				t.Errorf("k=%d, filter %v: a scan differs from exact search", k, filter != nil)
			}
		}
	}
}

// The nearest rows are all deleted, or all equal, and too narrow for sketches.
func TestAScanLooksBeyondItsCandidates(t *testing.T) {
	t.Parallel()
	source := synth.New(8, 10)
	vectors := slices.Concat(source.Take(6000), slices.Repeat(source.Take(1), 5000))
	x, _ := indexOf(t, index.Schema{Dim: 8}, numbered(vectors), len(vectors))
	queries := [][]float32{vectors[0], vectors[6000]}
	for _, deleted := range []int{0, 5000} {
		for _, h := range must.Get(x.Search(t.Context(), queries[0], index.Query{K: deleted, Exact: true})) {
			must.OK(t, x.Apply([]index.Row{{ID: h.ID, Deleted: true}}))
		}
		got := must.Get(x.Scan(t.Context(), queries, make([]index.Query, 2)))
		if want := exactHits(t, x, queries, index.Query{}); !reflect.DeepEqual(got, want) {
			t.Errorf("%d deleted: got %v, want %v", deleted, got, want)
		}
	}
}

func TestAFilterFarFromTheQueryIsProbed(t *testing.T) {
	t.Parallel()
	// The rows are wide, so that few of them are enough to be worth probing.
	const dim = 1024
	source := synth.New(dim, 9)
	elsewhere := func(n int) [][]float32 {
		vectors := source.Take(n)
		for _, v := range vectors {
			for d := range v {
				v[d] += 4
			}
		}
		return vectors
	}
	passing, queries := source.Take(4500), elsewhere(20)
	vectors := slices.Concat(passing[:500], passing, elsewhere(1000)) // with 500 twins
	rows := numbered(vectors)
	x, _ := indexOf(t, index.Schema{Dim: dim}, rows, len(rows))
	const deleted = 300
	for i := range deleted {
		must.OK(t, x.Apply([]index.Row{{ID: rows[i].ID, Deleted: true}}))
	}
	// The second filter must not be answered from the lists of the first, and the third comes from the cache.
	for _, limit := range []int{5000, 4500, 5000} {
		filter, probed := must.Get(index.ParseFilter(fmt.Appendf(nil, `{"n": {"$lt": %d}}`, limit))), 0
		for _, v := range queries {
			var trace index.Trace
			must.Get(x.Search(t.Context(), v, index.Query{Filter: filter, Trace: &trace}))
			if trace.Approximate && trace.Beam == 0 {
				probed++
			}
		}
		got := recall(t, x, index.L2, rows[deleted:limit], queries, index.Query{K: 10, Filter: filter})
		if got < 0.95 || probed < len(queries)/2 {
			t.Errorf("n < %d: recall %.3f, with %d of %d probed", limit, got, probed, len(queries))
		}
	}
}

// Most rows are in the tail, so its probe decides the recall. The widest have sketches.
func TestProbingTheTailMeetsTheTarget(t *testing.T) {
	for i, c := range []struct {
		schema index.Schema
		chunks int
	}{
		{index.Schema{Dim: 24, Metric: index.Dot}, 1}, {index.Schema{Dim: 32, Metric: index.L1}, 1},
		{index.Schema{Dim: 256, Metric: index.Cosine}, 1}, {index.Schema{Dim: 256}, 25},
	} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			t.Parallel()
			corpus := synth.NewCorpus(c.schema.Dim, uint64(i))
			vectors := corpus.Chunks(8000/c.chunks, c.chunks, 0.4)
			x, _ := indexOf(t, c.schema, numbered(vectors), 4000)
			queries := slices.Concat(corpus.Chunks(80, 1, 0.4), synth.Blends(vectors[4000:], 80, 2, 1))
			truth := exactHits(t, x, queries, index.Query{K: 10})
			for _, target := range []float64{0.9, 0.99} {
				q := index.Query{K: 10, Recall: target}
				if got := againstExact(t, x, queries, truth, q); got < target-0.01 {
					t.Errorf("recall %.3f, want %g", got, target)
				}
			}
		})
	}
}
