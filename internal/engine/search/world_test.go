package search_test

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"math"
	"slices"
	"strconv"
	"sync"
	"testing"

	"github.com/cairn-search/cairn/build"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/engine/search"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/internal/engine/tail"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/fieldmodel"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/oracle"
	"github.com/cairn-search/cairn/kernels"
)

// world is a view, with the plain list of live rows that it should agree with. It never changes.
type world struct {
	metric index.Metric
	view   search.View
	live   []index.Row
	// spare and queries are drawn like the rows, and are none of them.
	spare, queries [][]float32
}

const baseRows, spareRows, queryCount = 6000, 1500, 40

// Narrow rows are seeded and probed by their keys, and wide ones by their sketches.
var (
	keyed    = sync.OnceValue(func() *world { return drawn(index.L2, 24) })
	sketched = sync.OnceValue(func() *world { return drawn(index.Cosine, 128) })
	products = sync.OnceValue(func() *world { return drawn(index.Dot, 16) })
)

func drawn(metric index.Metric, dim int) *world {
	source := synth.New(dim, 1)
	vectors := source.Take(baseRows)
	for i := 50; i < len(vectors); i += 50 {
		vectors[i] = vectors[i-7] // a duplicate, which is found through its node
	}
	w := built(metric, numbered(0, vectors), build.Options{})
	w.spare, w.queries = source.Take(spareRows), source.Take(queryCount)
	return w
}

// numbered gives rows the ids from first on, and a field n that is the id's last two digits.
func numbered(first int, vectors [][]float32) (rows []index.Row) {
	for i, v := range vectors {
		rows = append(rows, index.Row{ID: strconv.Itoa(first + i), Vector: v, Fields: map[string]any{"n": int64((first + i) % 100)}})
	}
	return rows
}

func built(metric index.Metric, rows []index.Row, opts build.Options) *world {
	var file bytes.Buffer
	if err := build.Write(context.Background(), &file, index.Schema{Dim: len(rows[0].Vector), Metric: metric}, index.Rows(rows), opts); err != nil {
		panic(err)
	}
	base := must.Get(snapshot.Join(nil, must.Get(snapshot.Parse(file.Bytes()))))
	return &world{metric: metric, live: rows, view: search.View{Metric: base.Metric, Base: base, Filters: new(search.FilterCache)}}
}

// with returns a world that also has a tail of some rows. They replace the rows that have their ids.
func (w *world) with(rows []index.Row) *world {
	next, base := *w, w.view.Base
	writer, replaced := tail.NewWriter(base.Dim, base.Model, nil, true), map[string]bool{}
	var dead bitset.Pager
	for _, r := range rows {
		writer.Append([]tail.Item{{ID: r.ID, Vector: r.Vector, Fields: must.Get(fields.Append(nil, r.Fields))}})
		if old, _, _, ok := base.Find(snapshot.NewID(r.ID)); ok {
			dead.Add(old.Number)
			replaced[r.ID] = true
		}
	}
	next.view.Tail, next.view.Dead, next.view.Replaced = writer.Freeze(), dead.Freeze(), len(replaced)
	next.live = append(slices.DeleteFunc(slices.Clone(w.live), func(r index.Row) bool { return replaced[r.ID] }), rows...)
	return &next
}

// eachWorld runs a test on each kind of snapshot: alone, and with a tail of which half replaces its rows.
func eachWorld(t *testing.T, test func(t *testing.T, w *world)) {
	for name, get := range map[string]func() *world{"keyed": keyed, "sketched": sketched, "products": products} {
		w := get()
		t.Run(name, func(t *testing.T) { test(t, w) })
		t.Run(name+" with a tail", func(t *testing.T) { test(t, w.with(numbered(baseRows-spareRows/2, w.spare))) })
	}
}

// below is a filter that passes n rows in a hundred.
func below(n int64) fieldmodel.Object { return fieldmodel.Object{"n": fieldmodel.Object{"$lt": n}} }

// where returns the live rows that pass a filter, and the filter as a request takes it. It may be nil.
func (w *world) where(filter fieldmodel.Object) ([]index.Row, *fields.Filter) {
	if filter == nil {
		return w.live, nil
	}
	rows := slices.DeleteFunc(slices.Clone(w.live), func(r index.Row) bool { return !fieldmodel.Passes(filter, r.ID, r.Fields) })
	return rows, must.Get(fields.ParseFilter(must.Get(json.Marshal(filter))))
}

// request fills in the defaults, as package index does.
func request(vector []float32, req search.Request) search.Request {
	req.Vector, req.SquaredNorm = vector, kernels.SquaredNorm(vector)
	req.K, req.Recall, req.MaxDistance = cmp.Or(req.K, 10), cmp.Or(req.Recall, 0.95), cmp.Or(req.MaxDistance, math.Inf(1))
	return req
}

// searcher serves all the tests, so that anything which one search leaves behind shows in another.
var searcher search.Searcher

func (w *world) search(t *testing.T, vector []float32, req search.Request) (hits []index.Hit) {
	t.Helper()
	found, err := searcher.Search(t.Context(), &w.view, request(vector, req))
	must.OK(t, err)
	for _, f := range found {
		hits = append(hits, index.Hit{ID: w.view.ID(f), Distance: f.Distance})
	}
	return hits
}

func near(a, b float64) bool { return math.Abs(a-b) <= 1e-9*max(1, math.Abs(a)) }

func mustEqual(t *testing.T, got, want []index.Hit) {
	t.Helper()
	if !slices.EqualFunc(got, want, func(a, b index.Hit) bool { return a.ID == b.ID && near(a.Distance, b.Distance) }) {
		t.Fatalf("got %v, want %v", got, want)
	}
}

// outcome sums up some searches.
type outcome struct {
	recall                                  float64
	approximate, walks, distances, sketches int
}

// measure searches for each query. Whatever the recall, it requires k distinct hits that qualify, in order and with
// their true distances.
func (w *world) measure(t *testing.T, queries [][]float32, filter fieldmodel.Object, req search.Request) (o outcome) {
	t.Helper()
	var rows []index.Row
	rows, req.Filter = w.where(filter)
	vectors := map[string][]float32{}
	for _, r := range rows {
		vectors[r.ID] = r.Vector
	}
	for _, query := range queries {
		got, want := w.search(t, query, req), oracle.Nearest(w.metric, rows, query, cmp.Or(req.K, 10))
		if len(got) != len(want) {
			t.Fatalf("got %d hits, want %d", len(got), len(want))
		}
		for i, hit := range got {
			v := vectors[hit.ID]
			if v == nil || !near(hit.Distance, oracle.Distance(w.metric, query, v)) || i > 0 && index.CompareHits(got[i-1], hit) >= 0 {
				t.Fatalf("hit %d of %v does not qualify, has a false distance or is out of order", i, got)
			}
			if last := want[len(want)-1].Distance; hit.Distance <= last || near(hit.Distance, last) {
				o.recall += 1 / float64(len(want)*len(queries))
			}
		}
		trace := searcher.Trace
		o.walks, o.distances, o.sketches = o.walks+min(trace.Beam, 1), o.distances+trace.Distances, o.sketches+trace.Sketches
		if trace.Approximate {
			o.approximate++
		}
	}
	return o
}
