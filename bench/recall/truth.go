package main

import (
	"fmt"
	"slices"
	"strconv"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/testkit/benchset"
)

const deepestK = 100

func (c *testCase) findRadii(queries []query) {
	vectors := make([][]float32, len(queries))
	for i, q := range queries {
		vectors[i] = q.vector
	}
	passes := func(i, row int) bool { return c.passes(&queries[i], row) }
	for i, radii := range benchset.Radii(c.Schema, index.Rows(c.rows), vectors, deepestK, passes) {
		queries[i].radii = radii
	}
}

func (c *testCase) passes(q *query, row int) bool {
	return q.passes == nil || slices.Contains(q.passes, c.values[row])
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
