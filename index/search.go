package index

import (
	"cmp"
	"context"
	"math"
	"strings"

	"github.com/cairn-search/cairn/internal/engine/search"
)

// Search returns the rows nearest to vector, in the order of [CompareHits]. It returns fewer than K
// only if fewer qualify. Without a filter or fields it allocates nothing but its result.
func (x *Index) Search(ctx context.Context, vector []float32, q Query) ([]Hit, error) {
	squaredNorm, err := x.schema.measure(vector)
	if err = cmp.Or(err, q.check(), ctx.Err()); err != nil {
		return nil, err
	}
	req := search.Request{
		Vector: vector, SquaredNorm: squaredNorm, K: cmp.Or(q.K, DefaultK), Recall: cmp.Or(q.Recall, DefaultRecall),
		Beam: q.Beam, Exact: q.Exact, MaxDistance: math.Inf(1), Expand: q.Expand, RandomSeeds: q.RandomSeeds,
	}
	if q.MaxDistance != nil {
		req.MaxDistance = *q.MaxDistance
	}
	if q.Filter != nil {
		req.Filter = q.Filter.parsed
	}
	s := x.searchers.Get().(*search.Searcher)
	defer x.searchers.Put(s)
	x.mu.RLock()
	defer x.mu.RUnlock()
	found, err := s.Search(ctx, &x.view, req)
	if err != nil {
		return nil, err
	}
	return x.hits(found, q.Fields), nil
}

// hits copies out what was found. All the ids share one allocation.
func (x *Index) hits(found []search.Found, names []string) []Hit {
	size := 0
	for _, f := range found {
		size += len(x.view.ID(f))
	}
	var ids strings.Builder
	ids.Grow(size)
	hits := make([]Hit, len(found))
	for i, f := range found {
		start := ids.Len()
		ids.WriteString(x.view.ID(f))
		hits[i].ID, hits[i].Distance = ids.String()[start:], f.Distance
		if len(names) > 0 {
			hits[i].Fields = storedFields(&x.view, write{row: f.Row, inTail: f.InTail}, names)
		}
	}
	return hits
}
