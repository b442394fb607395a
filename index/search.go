package index

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"math"

	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/engine/search"
)

// Search returns the rows nearest to vector, in the order of [CompareHits]. It returns fewer than K
// only if fewer qualify. Without a filter or fields it allocates nothing but its result.
func (x *Index) Search(ctx context.Context, vector []float32, q Query) (hits []Hit, _ error) {
	r := Shards{x}.pin(ctx, q)
	defer r.release()
	found, err := r.search(vector)
	if err != nil {
		return nil, err
	}
	hits = make([]Hit, 0, len(found))
	for hit, err := range r.hits(found) {
		if err != nil {
			return nil, err
		}
		hits = append(hits, hit)
	}
	return hits, nil
}

// Search is [Index.Search] over all the shards. It copies a hit's fields and vector only when it yields that
// hit, so a caller with a limit on their size can stop early. An error is the last thing that it yields.
func (s Shards) Search(ctx context.Context, vector []float32, q Query) iter.Seq2[Hit, error] {
	return func(yield func(Hit, error) bool) {
		r := s.pin(ctx, q)
		defer r.release()
		if found, err := r.search(vector); err != nil {
			yield(Hit{}, err)
		} else {
			r.hits(found)(yield)
		}
	}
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

func (r *reading) search(vector []float32) (_ []candidate, err error) {
	if len(r.shards) == 0 {
		return nil, errors.New("there are no shards to search")
	}
	r.req, err = r.query.request(r.shards[0].schema, vector)
	switch err := cmp.Or(err, r.ctx.Err()); {
	case err != nil:
		return nil, err
	case r.query.GroupBy != "":
		return r.grouped()
	case r.query.PageAfter != nil:
		return r.paged()
	}
	return r.nearest(r.req.K, r.req.Filter)
}

// request checks a query, and fills in its defaults.
func (q *Query) request(schema Schema, vector []float32) (search.Request, error) {
	squaredNorm, err := schema.measure(vector)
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
	return req, cmp.Or(err, q.check())
}

// nearest is one plain search: the k nearest rows that pass a filter, in order. They last until the next call.
func (r *reading) nearest(k int, filter *fields.Filter) ([]candidate, error) {
	r.found = r.found[:0]
	err := r.each(func(p *pinned) error {
		s := p.searchers.Get().(*search.Searcher)
		defer p.searchers.Put(s)
		req := r.req
		req.K, req.Filter = k, filter
		found, err := s.Search(r.ctx, &p.view.View, req)
		r.req.Tune, r.req.Effort = nil, s.Trace.Effort // the first search of a vector sets the effort of the others
		if trace := r.query.Trace; trace != nil && err == nil {
			trace.add(Trace{s.Trace.Approximate, s.Trace.Beam, s.Trace.Distances, s.Trace.Sketches})
		}
		r.add(p, found)
		r.keepFirst(k, compareCandidates)
		return err
	})
	return r.found, err
}

func compareCandidates(a, b candidate) int {
	return CompareHits(Hit{ID: a.id, Distance: a.Distance}, Hit{ID: b.id, Distance: b.Distance})
}
