package main

import (
	"fmt"
	"math"
	"slices"
	"strconv"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/testkit/oracle"
	"github.com/cairn-search/cairn/kernels"
)

const (
	deepestK = 100
	// All the queries are measured against a block of this many values while it is in the cache.
	blockValues = 1 << 15
)

// findRadii scans the rows in float64 for the queries' nearest. It uses no part of the index.
func (c *testCase) findRadii(queries []query) {
	step := max(blockValues/c.Dim, 1)
	var block []float32
	dists, limits := make([]float64, step), slices.Repeat([]float64{math.Inf(1)}, len(queries))
	keepNearest := func(q *query) {
		slices.Sort(q.radii)
		q.radii = q.radii[:min(len(q.radii), deepestK)]
	}
	for first := 0; first < len(c.rows); first += step {
		rows := c.rows[first:min(first+step, len(c.rows))]
		block = block[:0]
		for _, r := range rows {
			block = append(block, r.Vector...)
		}
		for i := range queries {
			q := &queries[i]
			kernels.Exact(kernels.Metric(c.Metric), q.vector, block, nil, dists[:len(rows)])
			for at, d := range dists[:len(rows)] {
				if d < limits[i] && c.passes(q, first+at) {
					q.radii = append(q.radii, d)
				}
			}
			if len(q.radii) > 2*deepestK {
				keepNearest(q)
				limits[i] = q.radii[deepestK-1]
			}
		}
	}
	for i := range queries {
		keepNearest(&queries[i])
	}
}

func (c *testCase) passes(q *query, row int) bool {
	return q.passes == nil || slices.Contains(q.passes, c.values[row])
}

// rounding is the share by which the oracle's distance may differ from the scan's.
const rounding = 1e-12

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
		if radius := q.radii[k-1]; oracle.Distance(c.Metric, q.vector, c.rows[row].Vector) <= radius+rounding*math.Abs(radius) {
			right++
		}
	}
	if len(hits) != k {
		return 0, fmt.Errorf("%d hits, want %d", len(hits), k)
	}
	return float64(right) / float64(k), nil
}
