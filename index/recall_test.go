//go:build !race && !lowertier

// These are statistics over builds, which the race detector and the portable kernels make ten times as slow.

package index_test

import (
	"bytes"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/build"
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

// meetsTargets holds one kind of query to the bound that docs/search.md promises, for each k and target.
func meetsTargets(t *testing.T, x index.Shards, kind string, queries [][]float32, base index.Query) {
	const shortfall = 0.015
	search := func(vector []float32, q index.Query) (hits []index.Hit) {
		for hit, err := range x.Search(t.Context(), vector, q) {
			hits = append(hits, must.Get(hit, err))
		}
		return hits
	}
	truth, exact := make([][]index.Hit, len(queries)), base
	exact.K, exact.Exact = 100, true
	for i, v := range queries {
		truth[i] = search(v, exact)
	}
	for k, count := range map[int]int{1: len(queries), 10: len(queries) / 3, 100: len(queries) / 15} {
		for _, target := range []float64{0.9, 0.95, 0.99} {
			q, found, wanted := base, 0, 0
			q.K, q.Recall = k, target
			for i, v := range queries[:count] {
				want := truth[i][:min(k, len(truth[i]))]
				found += len(slices.DeleteFunc(search(v, q), func(h index.Hit) bool { return h.Distance > want[len(want)-1].Distance }))
				wanted += len(want)
			}
			if got := float64(found) / float64(wanted); got < target-shortfall {
				t.Errorf("%s, k=%d: recall %.3f, want %g", kind, k, got, target)
			}
		}
	}
}

// Each draw is a large population that is easy to search and a small one that is hard, in chunks, shards and a tail.
func TestEachKindOfQueryGetsItsTargetAmongMixedPopulations(t *testing.T) {
	const easyRows, hardRows, queryCount = 9000, 1200, 300
	for seed := range uint64(*recallSeeds) {
		rng := rand.New(rand.NewPCG(seed, 1))
		each := []int{1, 8, 40, 150}[seed%4] + rng.IntN(1+int(seed%4)*5)
		schema := index.Schema{Dim: 32 + 32*rng.IntN(4), Metric: metrics[rng.IntN(len(metrics))]}
		noise, blended := 0.2+0.3*rng.Float64(), 2+rng.IntN(15)
		shards, tailShare := make(index.Shards, 1+rng.IntN(2)), rng.IntN(2)*15
		easy, hard := synth.NewPopulation(schema.Dim, 4+rng.IntN(20), 2*seed), synth.NewPopulation(schema.Dim, 40+rng.IntN(80), 2*seed+1)
		name := fmt.Sprintf("%d chunks, noise %.2f, %d-d %v, %d shards, tail %d%%", each, noise, schema.Dim, schema.Metric, len(shards), tailShare)
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			vectors := slices.Concat(hard.Chunks(hardRows, 1, noise), easy.Chunks(easyRows/each, each, noise))
			rows := numbered(vectors)
			for i, row := range rows {
				row.Fields["document"] = int64(i / each)
			}
			rng.Shuffle(len(rows), func(a, b int) { rows[a], rows[b] = rows[b], rows[a] })
			for i := range shards {
				own := rows[i*len(rows)/len(shards) : (i+1)*len(rows)/len(shards)]
				shards[i], _ = indexOf(t, schema, own, len(own)*(100-tailShare)/100)
			}
			common, rare := easy.Chunks(queryCount, 1, noise), hard.Chunks(queryCount, 1, noise)
			for kind, queries := range map[string][][]float32{
				"stored rows": synth.Blends(vectors, queryCount, 1, seed), "the easy population": common, "the hard population": rare,
				fmt.Sprint("means of ", blended): synth.Blends(vectors, queryCount, blended, seed),
				"cut":                            synth.Cut(common, schema.Dim/4), "offset": synth.Offset(common, 1, seed), "noisy": synth.Noisy(common, 1, seed),
			} {
				meetsTargets(t, shards, kind, queries, index.Query{})
			}
			half := must.Get(index.ParseFilter(fmt.Appendf(nil, `{"n": {"$lt": %d}}`, len(rows)/2)))
			meetsTargets(t, shards, "a filter", rare, index.Query{Filter: half})
			meetsTargets(t, shards, "groups", rare, index.Query{GroupBy: "document"})
		})
	}
}

func TestQueriesAndNewRowsOutsideAProjectionGetTheTarget(t *testing.T) {
	t.Parallel()
	const fitted, late, queryCount = 9000, 450, 300
	schema, corpus := index.Schema{Dim: 384, Metric: index.Cosine}, synth.NewCorpus(384, 5)
	vectors, spiked := corpus.Chunks(fitted, 1, 0.3), synth.Spiked(corpus.Chunks(late+queryCount, 1, 0.3), 4, 0.3, 1)
	rows := numbered(slices.Concat(vectors, spiked[:late]))
	first := openFile(t, snapshotBytes(t, schema, rows[:fitted]))
	x := must.Get(index.New(schema, must.Get(index.Join(first))))
	own := corpus.Chunks(queryCount, 1, 0.3)
	for kind, queries := range map[string][][]float32{"cut": synth.Cut(own, 64), "offset": synth.Offset(own, 1, 1), "noisy": synth.Noisy(own, 1, 1)} {
		meetsTargets(t, index.Shards{x}, kind, queries, index.Query{})
	}

	must.OK(t, x.Apply(rows[fitted:]))
	meetsTargets(t, index.Shards{x}, "like rows in the tail", spiked[late:], index.Query{})
	var delta bytes.Buffer
	if kept := must.Get(build.Update(t.Context(), &delta, schema, x.Table(), build.Options{})); kept != 1 {
		t.Fatal("the update fitted the codes anew")
	}
	updated := must.Get(index.Join(first, openFile(t, delta.Bytes())))
	if encoding := updated.Info().Encoding; !strings.Contains(encoding, "projection") {
		t.Fatalf("the encoding is %q", encoding)
	}
	meetsTargets(t, index.Shards{must.Get(index.New(schema, updated))}, "like rows in an update", spiked[late:], index.Query{})
}

func openFile(t *testing.T, content []byte) *index.File {
	path := filepath.Join(t.TempDir(), "snapshot")
	must.OK(t, os.WriteFile(path, content, 0o600))
	f := must.Get(index.OpenFile(path))
	t.Cleanup(func() { must.OK(t, f.Close()) })
	return f
}

func TestRecallRisesWithEffortAndAScanIsExact(t *testing.T) {
	t.Parallel()
	corpus := synth.NewCorpus(384, 3)
	vectors := corpus.Chunks(9200, 1, 0.3)
	x, info := indexOf(t, index.Schema{Dim: 384, Metric: index.Cosine}, numbered(vectors), 8200)
	if !strings.Contains(info.Encoding, "projection") {
		t.Fatalf("the encoding is %q, which ranks too well to test re-scoring", info.Encoding)
	}
	must.OK(t, x.Apply([]index.Row{{ID: "0", Kind: index.Delete}, {ID: "9000", Kind: index.Delete}}))
	queries := slices.Concat(synth.Blends(vectors, 100, 4, 1), corpus.Chunks(20, 1, 2), [][]float32{vectors[0], vectors[9000], vectors[9001]})
	truth, last := exactHits(t, x, queries, index.Query{K: 10}), 0.0
	for _, effort := range []float64{-6, -2, 0} {
		var trace index.Trace
		got := againstExact(t, x, queries, truth, index.Query{K: 10, Recall: 0.9, Effort: effort, Trace: &trace})
		if got <= last || !trace.Approximate {
			t.Errorf("effort %g: recall %.3f after %.3f, with %+v", effort, got, last, trace)
		}
		last = got
	}
	filter := must.Get(index.ParseFilter([]byte(`{"n": {"$gt": 4000}}`)))
	for i, q := range []index.Query{{}, {Filter: filter}, {GroupBy: "n"}, {PageAfter: &truth[0][9]}} {
		for _, q.K = range []int{1, 10, 100} {
			got := must.Get(x.Scan(t.Context(), queries, slices.Repeat([]index.Query{q}, len(queries))))
			if !reflect.DeepEqual(got, exactHits(t, x, queries, q)) {
				t.Errorf("query %d, k=%d: a scan differs from exact search", i, q.K)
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
			must.OK(t, x.Apply([]index.Row{{ID: h.ID, Kind: index.Delete}}))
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
		must.OK(t, x.Apply([]index.Row{{ID: rows[i].ID, Kind: index.Delete}}))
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
