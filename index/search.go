package index

import (
	"cmp"
	"context"
	"math"
	"slices"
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
		Effort: q.Effort, Beam: q.Beam, Exact: q.Exact, MaxDistance: math.Inf(1), Expand: q.Expand, RandomSeeds: q.RandomSeeds,
	}
	if q.MaxDistance != nil {
		req.MaxDistance = *q.MaxDistance
	}
	if q.Filter != nil {
		req.Filter = q.Filter.parsed
	}
	if q.Beam > 0 {
		req.Effort = 0
	}
	if math.IsInf(req.Effort, 1) {
		return x.scan(ctx, req, &q)
	}
	x.mu.RLock()
	defer x.mu.RUnlock()
	return x.search(ctx, &x.view, req, &q)
}

// scan searches the tail under the lock, and the snapshot after it. Audits scan all the time, and a write
// that waited for one would hold up every search behind it. The snapshot never changes, so a copy of which
// of its rows are dead is all that the second step needs.
func (x *Index) scan(ctx context.Context, req search.Request, q *Query) ([]Hit, error) {
	var base search.View
	inTail, err := func() ([]Hit, error) {
		x.mu.RLock()
		defer x.mu.RUnlock()
		base = x.view
		base.Dead, base.Tail = slices.Clone(base.Dead), nil
		tail := x.view
		tail.Replaced = tail.Base.Rows
		return x.search(ctx, &tail, req, q)
	}()
	if err != nil {
		return nil, err
	}
	found, err := x.search(ctx, &base, req, q)
	if err != nil {
		return nil, err
	}
	found = append(found, inTail...)
	slices.SortFunc(found, CompareHits)
	return found[:min(req.K, len(found))], nil
}

func (x *Index) search(ctx context.Context, view *search.View, req search.Request, q *Query) ([]Hit, error) {
	s := x.searchers.Get().(*search.Searcher)
	defer x.searchers.Put(s)
	found, err := s.Search(ctx, view, req)
	if err != nil {
		return nil, err
	}
	if q.Trace != nil {
		q.Trace.add(s.Trace)
	}
	return hits(view, found, q.Fields), nil
}

// hits copies out what was found. All the ids share one allocation.
func hits(view *search.View, found []search.Found, names []string) []Hit {
	size := 0
	for _, f := range found {
		size += len(view.ID(f))
	}
	var ids strings.Builder
	ids.Grow(size)
	hits := make([]Hit, len(found))
	for i, f := range found {
		start := ids.Len()
		ids.WriteString(view.ID(f))
		hits[i].ID, hits[i].Distance = ids.String()[start:], f.Distance
		if len(names) > 0 {
			hits[i].Fields = storedFields(view, write{row: f.Row, inTail: f.InTail}, names)
		}
	}
	return hits
}
