package search_test

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/cairn-search/cairn/build"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/engine/search"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/fieldmodel"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/oracle"
	"github.com/cairn-search/cairn/kernels"
)

func TestScansFindTheNearestRows(t *testing.T) {
	eachWorld(t, func(t *testing.T, w *world) {
		for _, filter := range []fieldmodel.Object{nil, below(70), below(1), below(0)} {
			rows, parsed := w.where(filter)
			for i, query := range w.queries[:6] {
				k := []int{1, 10, 100}[i%3]
				want := oracle.Nearest(w.metric, rows, query, k)
				for _, req := range []search.Request{{Exact: true}, {Thorough: true}, {Recall: 1}} {
					req.K, req.Filter = k, parsed
					mustEqual(t, w.search(t, query, req), want)
					if searcher.Trace.Approximate {
						t.Fatalf("%+v passed over rows", req)
					}
				}
			}
		}
	})
}

func TestSketchesSpareAScanMostCodes(t *testing.T) {
	w := sketched()
	o := w.measure(t, w.queries, nil, search.Request{K: 1, Thorough: true})
	if o.recall < 0.999 || o.sketches == 0 || o.distances > queryCount*baseRows/4 {
		t.Errorf("got %+v", o)
	}
}

func TestWalksMeetTheirTargetAndReadFewRows(t *testing.T) {
	eachWorld(t, func(t *testing.T, w *world) {
		for _, req := range []search.Request{{K: 1, Recall: 0.9}, {K: 10, Recall: 0.95}} {
			o := w.measure(t, w.queries, nil, req)
			if o.recall < req.Recall || o.approximate < queryCount*3/4 || o.distances > queryCount*baseRows/4 {
				t.Errorf("k=%d at %g: got %+v", req.K, req.Recall, o)
			}
		}
	})
}

func TestLooseFiltersAreWalkedAndSelectiveOnesScanned(t *testing.T) {
	eachWorld(t, func(t *testing.T, w *world) {
		if o := w.measure(t, w.queries, below(80), search.Request{}); o.recall < 0.95 || o.walks < queryCount || o.approximate == 0 {
			t.Errorf("a loose filter: got %+v", o)
		}
		if o := w.measure(t, w.queries, below(3), search.Request{}); o.recall < 0.995 || o.walks > 0 {
			t.Errorf("a selective filter: got %+v", o)
		}
	})
}

// A probe needs 4 MiB of rows that pass. A raw graph is walked as float32, so few rows make that much.
func TestAFilterFarFromTheQueryIsProbed(t *testing.T) {
	const dim, count, apart = 512, 2500, 400
	queries := synth.New(dim, 3).Take(apart) // of another distribution
	vectors := slices.Concat(queries, synth.New(dim, 2).Take(count-apart))
	w := built(index.L2, numbered(0, vectors), build.Options{Raw: true, Trees: 4, Degree: 24})
	far := fieldmodel.Object{"id": fieldmodel.Object{"$gte": int64(apart)}}
	o := w.measure(t, queries[:20], far, search.Request{})
	if o.recall < 0.95 || o.approximate == 0 || o.distances >= 20*(count-apart) || w.view.Filters.Len() != 1 {
		t.Errorf("got %+v, and the lists of %d filters", o, w.view.Filters.Len())
	}
	// The filter's cached lists still hold a row that is replaced.
	nearest := oracle.Nearest(w.metric, w.live[apart:], queries[0], 1)[0]
	w = w.with([]index.Row{{ID: nearest.ID, Vector: vectors[count-1]}})
	if o := w.measure(t, queries[:1], far, search.Request{}); o.recall < 0.8 {
		t.Errorf("after a write: got %+v", o)
	}
}

func TestATailThatReplacedMostRowsIsProbed(t *testing.T) {
	for _, w := range []*world{keyed(), sketched()} {
		var vectors [][]float32
		for _, r := range w.live[baseRows/5:] {
			vectors = append(vectors, r.Vector)
		}
		w = w.with(numbered(baseRows/5, vectors))
		if o := w.measure(t, w.queries, nil, search.Request{}); o.recall < 0.93 || o.distances > queryCount*baseRows/3 {
			t.Errorf("%v: got %+v", w.metric, o)
		}
	}
}

// They all have the codes of one corner, and are in no list.
func TestRowsOutsideTheCodesAreFoundOnce(t *testing.T) {
	w := keyed()
	var far [][]float32
	for i := range 30 {
		far = append(far, slices.Repeat([]float32{12 + float32(i)/8}, len(w.queries[0])))
	}
	for _, others := range [][][]float32{nil, w.spare} {
		w := w.with(numbered(baseRows, slices.Concat(far, others)))
		if listed := len(w.view.Tail.HighErrorRows); listed < len(far) {
			t.Fatalf("only %d rows lie outside the codes", listed)
		}
		if o := w.measure(t, far, nil, search.Request{K: 3}); o.recall < 0.999 {
			t.Errorf("with %d other rows: got %+v", len(others), o)
		}
	}
}

func TestRowsThatCodesCannotTellApartAreRankedTruly(t *testing.T) {
	w, rng := keyed(), rand.New(rand.NewPCG(3, 4))
	crowd := make([][]float32, 310)
	for i := range crowd {
		for _, x := range w.queries[0] {
			crowd[i] = append(crowd[i], x+1e-2*float32(rng.NormFloat64()))
		}
	}
	queries, rows := crowd[:10], numbered(baseRows, crowd[10:])
	for name, w := range map[string]*world{"tail": w.with(rows), "snapshot": built(index.L2, slices.Concat(w.live[:2500], rows), build.Options{})} {
		if o := w.measure(t, queries, nil, search.Request{}); o.recall < 0.97 {
			t.Errorf("in the %s: got %+v", name, o)
		}
	}
}

// countedOriginals counts the rows that are measured truly.
type countedOriginals struct {
	space.Exact
	rows int
}

func (c *countedOriginals) Score(m kernels.Metric, q []float32, squaredNorm float64, rows []uint32, out []float64) {
	c.rows += len(rows)
	c.Exact.Score(m, q, squaredNorm, rows, out)
}

func TestRescoringStopsSoonAfterTheLastHit(t *testing.T) {
	w := *keyed()
	originals := &countedOriginals{Exact: &w.view.Base.Files[0].Originals}
	w.view.Originals = originals
	for _, query := range w.queries {
		got, want := w.search(t, query, search.Request{Beam: 200}), oracle.Nearest(w.metric, w.live, query, 10)
		if !near(got[9].Distance, want[9].Distance) {
			t.Errorf("got %v, want %v", got, want)
		}
	}
	if each := originals.rows / queryCount; each > 20 {
		t.Errorf("a search measured %d of its 200 candidates for 10 hits", each)
	}
}

func TestMoreEffortReadsMoreAndFindsMore(t *testing.T) {
	w := keyed()
	queries := synth.Blends(w.spare, queryCount, 3, 1)
	for name, steps := range map[string][]search.Request{
		"recall": {{Recall: 0.5}, {Recall: 0.95}, {Recall: 0.98}},
		"effort": {{Effort: -4}, {Effort: 0}, {Effort: 1}},
		"reach":  {{Reach: 0.01}, {Reach: 0.1}, {Reach: 0.3}},
		"beam":   {{Beam: 10}, {Beam: 30}, {Beam: 90}},
	} {
		var last outcome
		for i, req := range steps {
			o := w.measure(t, queries, nil, req)
			if o.distances <= last.distances || o.recall < last.recall-1e-9 {
				t.Errorf("%s, step %d: got %+v after %+v", name, i, o, last)
			}
			last = o
		}
	}
}

func TestTuneIsAskedOnceAndAddsEffort(t *testing.T) {
	w := keyed()
	for _, c := range []struct {
		req   search.Request
		query []float32
		lead  float64 // the least that the shape should show
	}{{search.Request{}, w.live[1].Vector, 0.95}, {search.Request{Exact: true}, w.queries[0], 0}} {
		var shapes []search.Shape
		c.req.Effort = -1
		c.req.Tune = func(_ []float32, shape search.Shape) float64 {
			shapes = append(shapes, shape)
			return 1.5
		}
		w.search(t, c.query, c.req)
		if len(shapes) != 1 || shapes[0].Lead < c.lead || (shapes[0] == search.Shape{}) != c.req.Exact || searcher.Trace.Effort != 0.5 {
			t.Errorf("exact %t: got the shapes %v and the effort %g", c.req.Exact, shapes, searcher.Trace.Effort)
		}
	}
}

func TestSeedsFromTheListsShortenTheWalk(t *testing.T) {
	w := keyed()
	listed := w.measure(t, w.queries, nil, search.Request{Beam: 20, Expand: 1})
	random := w.measure(t, w.queries, nil, search.Request{Beam: 20, Expand: 1, RandomSeeds: true})
	if listed.distances >= random.distances || listed.recall < 0.9 {
		t.Errorf("got %+v from the lists, and %+v from random seeds", listed, random)
	}
	if again := w.measure(t, w.queries, nil, search.Request{Beam: 20, Expand: 1, RandomSeeds: true}); again != random {
		t.Errorf("random seeds gave %+v, and then %+v", random, again)
	}
}

// A walk that expands a set number of candidates each round takes no further seeds.
func TestFurtherSeedsFindNeighboursInSeveralPlaces(t *testing.T) {
	w := sketched()
	queries := synth.Blends(w.spare, queryCount, 3, 2)
	reseeded := w.measure(t, queries, nil, search.Request{Reach: 0.01})
	plain := w.measure(t, queries, nil, search.Request{Reach: 0.01, Expand: 1})
	if reseeded.recall <= plain.recall || reseeded.sketches == 0 || plain.sketches > 0 {
		t.Errorf("got %+v with further seeds, and %+v without", reseeded, plain)
	}
}

func TestMaxDistanceAndAFloorCutTheHits(t *testing.T) {
	eachWorld(t, func(t *testing.T, w *world) {
		for _, query := range w.queries[:5] {
			all := w.search(t, query, search.Request{K: 30, Exact: true})
			within := slices.DeleteFunc(slices.Clone(all), func(hit index.Hit) bool { return hit.Distance > all[3].Distance })
			for _, req := range []search.Request{{Exact: true}, {Thorough: true}, {Beam: 100}} {
				req.MaxDistance = all[3].Distance
				mustEqual(t, w.search(t, query, req), within)
				req.MaxDistance = math.Nextafter(all[0].Distance, math.Inf(-1))
				mustEqual(t, w.search(t, query, req), nil)
			}
			mustEqual(t, w.search(t, query, search.Request{Exact: true, Floor: &search.Floor{Distance: all[11].Distance, ID: all[11].ID}}), all[12:22])
		}
	})
}

func TestLongSearchesStopWhenCancelled(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	for _, w := range []*world{keyed(), sketched()} {
		query := w.queries[0]
		want := w.search(t, query, search.Request{})
		for _, req := range []search.Request{{Exact: true}, {Thorough: true}, {K: 400, Beam: 400}} {
			found, err := searcher.Search(ctx, &w.view, request(query, req))
			must.Be(t, err, context.Canceled)
			if found != nil {
				t.Errorf("got %d hits with the error", len(found))
			}
			mustEqual(t, w.search(t, query, search.Request{}), want)
		}
	}
}

func TestCountsAndListingsMatchThePlainRows(t *testing.T) {
	eachWorld(t, func(t *testing.T, w *world) {
		for _, filter := range []fieldmodel.Object{nil, below(60), below(2), below(0)} {
			rows, parsed := w.where(filter)
			var got, want []string
			for _, r := range rows {
				want = append(want, r.ID)
			}
			slices.SortFunc(want, fields.CompareIDs)
			const limit = 700
			for after, more := "", true; more; {
				page := must.Get(w.view.List(t.Context(), parsed, after, limit))
				for _, row := range page {
					got, after = append(got, row.ID), row.ID
				}
				more = len(page) == limit && len(got) <= len(want)
			}
			if count := must.Get(w.view.Count(t.Context(), parsed)); count != len(want) || !slices.Equal(got, want) {
				t.Errorf("%v: counted %d and listed %d, want %d", filter, count, len(got), len(want))
			}
		}
	})
}
