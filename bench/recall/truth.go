package main

import (
	"context"
	"fmt"
	"slices"
	"strconv"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/testkit/benchset"
)

const deepestK = 100

// findRadii finds the truth of every kind, unless another of the case's stores has.
func (w *worker) findRadii(ctx context.Context) error {
	for _, k := range w.kinds {
		if k.queries[0].radii != nil {
			continue
		}
		halves := slices.Collect(slices.Chunk(k.queries, (len(k.queries)+1)/2))
		err := together(ctx, halves, func(ctx context.Context, queries []query) error {
			if k.grouped || k.paged {
				return w.askRadii(ctx, k, queries)
			}
			w.scanRadii(queries)
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (c *testCase) scanRadii(queries []query) {
	vectors := make([][]float32, len(queries))
	for i, q := range queries {
		vectors[i] = q.vector
	}
	passes := func(i, row int) bool { return c.passes(&queries[i], row) }
	for i, radii := range benchset.Radii(c.Schema, index.Rows(c.rows), vectors, deepestK, passes) {
		queries[i].radii = radii
	}
}

// askRadii takes the truth of groups and pages from an exact search. A second page comes after the true first.
func (w *worker) askRadii(ctx context.Context, k *kind, queries []query) error {
	for i := range queries {
		q := &queries[i]
		hits, err := w.search(ctx, k, q, client.Query{K: index.DefaultK + deepestK, Exact: true})
		if err != nil {
			return err
		}
		if k.paged {
			q.after, hits = &hits[index.DefaultK-1], hits[index.DefaultK:]
		}
		for _, hit := range hits {
			q.radii = append(q.radii, hit.Distance)
		}
	}
	return nil
}

func (c *testCase) passes(q *query, row int) bool {
	r := &c.rows[row]
	return !slices.Contains(q.like, r.ID) && (q.passes == nil || slices.Contains(q.passes, r.Fields[c.field].(string)))
}

// recallOf judges hits by their own vectors, not by the distances that came back. A hit is right if it is
// no farther than the true k-th nearest.
func (c *testCase) recallOf(q *query, k int, hits []client.Hit) (float64, error) {
	k = min(k, len(q.radii))
	right, seen := 0, map[int]bool{}
	for _, hit := range hits {
		row, err := strconv.Atoi(hit.ID)
		if err != nil || row < 0 || row >= len(c.rows) || seen[row] || !c.passes(q, row) {
			return 0, fmt.Errorf("hit %q is unknown, repeated or filtered out", hit.ID)
		}
		seen[row] = true
		if benchset.Within(c.Metric, q.vector, c.rows[row].Vector, q.radii[k-1]) {
			right++
		}
	}
	if len(hits) != k {
		return 0, fmt.Errorf("%d hits, want %d", len(hits), k)
	}
	return float64(right) / float64(k), nil
}
