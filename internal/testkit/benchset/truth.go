package benchset

import (
	"math"
	"slices"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/testkit/oracle"
	"github.com/cairn-search/cairn/kernels"
)

// All the queries are measured against a block of this many values while it is in the cache.
const blockValues = 1 << 15

// Radii returns the distances of each query's k nearest rows, in order. It scans in float64, and uses no part
// of the index. Passes, which may be nil, says which rows count for a query.
func Radii(schema index.Schema, rows index.Table, queries [][]float32, k int, passes func(query, row int) bool) [][]float64 {
	step := max(blockValues/schema.Dim, 1)
	var block []float32
	buf, dists := make([]float32, schema.Dim), make([]float64, step)
	radii, limits := make([][]float64, len(queries)), slices.Repeat([]float64{math.Inf(1)}, len(queries))
	keepNearest := func(i int) {
		slices.Sort(radii[i])
		radii[i] = radii[i][:min(len(radii[i]), k)]
	}
	for first := 0; first < rows.Len(); first += step {
		count := min(step, rows.Len()-first)
		block = block[:0]
		for at := range count {
			block = append(block, rows.Vector(first+at, buf)...)
		}
		for i, q := range queries {
			kernels.Exact(kernels.Metric(schema.Metric), q, block, nil, dists[:count])
			for at, d := range dists[:count] {
				if d < limits[i] && (passes == nil || passes(i, first+at)) {
					radii[i] = append(radii[i], d)
				}
			}
			if len(radii[i]) > 2*k {
				keepNearest(i)
				limits[i] = radii[i][k-1]
			}
		}
	}
	for i := range queries {
		keepNearest(i)
	}
	return radii
}

// rounding is the share by which the oracle's distance may differ from the scan's. A cosine distance is a difference from 1, so
// its rounding is a share of that.
const rounding = 1e-12

// Within reports whether a row is no farther from a query than one of its [Radii].
func Within(metric index.Metric, query, row []float32, radius float64) bool {
	scale := math.Abs(radius)
	if metric == index.Cosine {
		scale = 1
	}
	return oracle.Distance(metric, query, row) <= radius+rounding*scale
}
