package index

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"math"
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/cairn-search/cairn/internal/engine/search"
)

// Search returns the rows nearest to vector, in the order of [CompareHits]. It returns fewer than K
// only if fewer qualify. Without a filter or fields it allocates nothing but its result.
func (x *Index) Search(ctx context.Context, vector []float32, q Query) (hits []Hit, err error) {
	defer x.base.Recover(debug.SetPanicOnFault(true), &err)
	req, err := x.request(vector, &q)
	if err = cmp.Or(err, ctx.Err()); err != nil {
		return nil, err
	}
	if q.GroupBy == "" && q.PageAfter == nil {
		return x.search(ctx, req, &q)
	}
	hits = []Hit{}
	for hit, err := range (Shards{x}).Search(ctx, vector, q) {
		if err != nil {
			return nil, err
		}
		hits = append(hits, hit)
	}
	return hits, nil
}

// Scan searches for several vectors, each with its own query and with [Query.Thorough].
func (x *Index) Scan(ctx context.Context, vectors [][]float32, queries []Query) (_ [][]Hit, err error) {
	if len(vectors) != len(queries) {
		return nil, fmt.Errorf("%d vectors for %d queries", len(vectors), len(queries))
	}
	results := make([][]Hit, len(queries))
	for i, q := range queries {
		q.Thorough = true
		if results[i], err = x.Search(ctx, vectors[i], q); err != nil {
			return nil, fmt.Errorf("query %d: %w", i, err)
		}
	}
	return results, nil
}

// request checks a query, and fills in its defaults.
func (x *Index) request(vector []float32, q *Query) (search.Request, error) {
	squaredNorm, err := x.schema.measure(vector)
	req := search.Request{
		Vector: vector, SquaredNorm: squaredNorm, K: cmp.Or(q.K, DefaultK), Recall: cmp.Or(q.Recall, DefaultRecall),
		Beam: q.Beam, Exact: q.Exact, MaxDistance: math.Inf(1), Expand: q.Expand, RandomSeeds: q.RandomSeeds, Thorough: q.Thorough,
	}
	if q.Beam == 0 {
		req.Effort, req.Tune = q.Effort, q.Tune
	}
	if q.MaxDistance != nil {
		req.MaxDistance = *q.MaxDistance
	}
	req.Filter = q.Filter.orNil()
	if len(q.Exclude) > 0 {
		req.Filter = req.Filter.Without(q.Exclude)
	}
	if x.opts.TableOnly {
		err = errTableOnly
	}
	return req, cmp.Or(err, q.check())
}

func (x *Index) search(ctx context.Context, req search.Request, q *Query) ([]Hit, error) {
	s := x.searchers.Get().(*search.Searcher)
	defer x.searchers.Put(s)
	v := x.view.Load()
	defer runtime.KeepAlive(v)
	found, err := v.search(ctx, s, req, q.Trace)
	hits, unrequested := make([]Hit, len(found)), found
	for i, id := range v.ids(found) {
		hits[i].ID, hits[i].Distance = id, found[i].Distance
		v.complete(&hits[i], found[i], q, &unrequested)
	}
	if err := cmp.Or(err, x.base.Damage()); err != nil {
		return nil, err
	}
	return hits, nil
}

// search returns rows that last until the searcher's next use. The trace may be nil.
func (v *view) search(ctx context.Context, s *search.Searcher, req search.Request, trace *Trace) ([]search.Found, error) {
	found, err := s.Search(ctx, &v.View, req)
	if trace != nil && err == nil {
		trace.add(Trace{s.Trace.Approximate, s.Trace.Beam, s.Trace.Distances, s.Trace.Sketches})
	}
	return found, err
}

// ids yields a copy of each found row's id. They all share one allocation.
func (v *view) ids(found []search.Found) iter.Seq2[int, string] {
	return func(yield func(int, string) bool) {
		size := 0
		for _, f := range found {
			size += len(v.ID(f))
		}
		var ids strings.Builder
		ids.Grow(size)
		for i, f := range found {
			start := ids.Len()
			ids.WriteString(v.ID(f))
			if !yield(i, ids.String()[start:]) {
				return
			}
		}
	}
}

// complete gives a hit what a query asks for beside its id and distance.
func (v *view) complete(hit *Hit, f search.Found, q *Query, unrequested *[]search.Found) {
	if len(q.Fields) > 0 {
		hit.Fields = v.fields(f.Row, f.InTail, q.Fields, unrequested)
	}
	if q.GroupBy != "" {
		hit.Group = v.fields(f.Row, f.InTail, []string{q.GroupBy}, unrequested)[q.GroupBy]
	}
	if q.ReturnVectors {
		hit.Vector = make([]float32, v.dim)
		v.readVector(f.Row, f.InTail, hit.Vector)
	}
}
