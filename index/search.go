package index

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/cairn-search/cairn/internal/engine/search"
)

// Search returns the rows nearest to vector, in the order of [CompareHits]. It returns fewer than K
// only if fewer qualify. Without a filter or fields it allocates nothing but its result.
func (x *Index) Search(ctx context.Context, vector []float32, q Query) (_ []Hit, err error) {
	defer x.base.Recover(debug.SetPanicOnFault(true), &err)
	req, err := x.request(vector, &q)
	if err = cmp.Or(err, ctx.Err()); err != nil {
		return nil, err
	}
	return x.search(ctx, req, &q)
}

// Scan finds the true nearest rows of several vectors, each with its own query, to measure recall by. It
// scores the code of every row, in one pass for them all, and measures truly each row that is within six
// standard deviations of the codes' error from being a hit. In practice that gives the hits of [Query.Exact], in
// a fraction of the time. The queries' Recall, Effort and Beam are ignored.
func (x *Index) Scan(ctx context.Context, vectors [][]float32, queries []Query) (_ [][]Hit, err error) {
	defer x.base.Recover(debug.SetPanicOnFault(true), &err)
	if len(vectors) != len(queries) {
		return nil, fmt.Errorf("%d vectors for %d queries", len(vectors), len(queries))
	}
	requests := make([]search.Request, len(queries))
	for i := range requests {
		var err error
		if requests[i], err = x.request(vectors[i], &queries[i]); err != nil {
			return nil, fmt.Errorf("query %d: %w", i, err)
		}
	}
	shortlists, err := search.Shortlists(ctx, x.base, requests)
	if err != nil {
		return nil, err
	}
	results := make([][]Hit, len(requests))
	for i, req := range requests {
		req.Thorough, req.Shortlist = true, shortlists[i]
		if results[i], err = x.search(ctx, req, &queries[i]); err != nil {
			return nil, err
		}
	}
	return results, nil
}

// request checks a query, and fills in its defaults.
func (x *Index) request(vector []float32, q *Query) (search.Request, error) {
	squaredNorm, err := x.schema.measure(vector)
	req := search.Request{
		Vector: vector, SquaredNorm: squaredNorm, K: cmp.Or(q.K, DefaultK), Recall: cmp.Or(q.Recall, DefaultRecall),
		Beam: q.Beam, Exact: q.Exact, MaxDistance: math.Inf(1), Expand: q.Expand, RandomSeeds: q.RandomSeeds,
	}
	if q.Beam == 0 {
		req.Effort = q.Effort
	}
	if q.MaxDistance != nil {
		req.MaxDistance = *q.MaxDistance
	}
	if q.Filter != nil {
		req.Filter = q.Filter.parsed
	}
	if x.opts.TableOnly {
		err = errors.New("the index was made for its table only")
	}
	return req, cmp.Or(err, q.check())
}

func (x *Index) search(ctx context.Context, req search.Request, q *Query) ([]Hit, error) {
	s := x.searchers.Get().(*search.Searcher)
	defer x.searchers.Put(s)
	v := x.view.Load()
	found, err := s.Search(ctx, &v.View, req)
	if err != nil {
		return nil, err
	}
	if q.Trace != nil {
		q.Trace.add(s.Trace)
	}
	hits := v.hits(found, q.Fields)
	if err := x.base.Damage(); err != nil {
		return nil, err
	}
	return hits, nil
}

// hits copies out what was found. All the ids share one allocation.
func (v *view) hits(found []search.Found, names []string) []Hit {
	size := 0
	for _, f := range found {
		size += len(v.ID(f))
	}
	var ids strings.Builder
	ids.Grow(size)
	hits, unrequested := make([]Hit, len(found)), found
	for i, f := range found {
		start := ids.Len()
		ids.WriteString(v.ID(f))
		hits[i].ID, hits[i].Distance = ids.String()[start:], f.Distance
		if len(names) > 0 {
			hits[i].Fields = v.fields(f.Row, f.InTail, names, &unrequested)
		}
	}
	runtime.KeepAlive(v)
	return hits
}
