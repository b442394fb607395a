// Package oracle is the plain float64 scan that tests and benchmarks judge searches by. It shares no
// arithmetic with the engine.
package oracle

import (
	"cmp"
	"math"
	"slices"
	"strings"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/testkit/fieldmodel"
)

// Distance is the distance between two vectors, as docs/protocol.md defines it.
func Distance(metric index.Metric, a, b []float32) float64 {
	var sum, aa, bb float64
	for i := range a {
		x, y := float64(a[i]), float64(b[i])
		switch metric {
		case index.L2:
			sum += (x - y) * (x - y)
		case index.L1:
			sum += math.Abs(x - y)
		case index.Dot:
			sum -= x * y
		case index.Cosine:
			sum, aa, bb = sum+x*y, aa+x*x, bb+y*y
		}
	}
	if metric == index.Cosine {
		return 1 - sum/(math.Sqrt(aa)*math.Sqrt(bb))
	}
	return sum
}

// Nearest returns the k rows nearest to query, in order. Ties go to the shorter id, then the lower.
func Nearest(metric index.Metric, rows []index.Row, query []float32, k int) []index.Hit {
	var best []index.Hit
	bound := math.Inf(1)
	keep := func() {
		slices.SortFunc(best, func(a, b index.Hit) int {
			return cmp.Or(cmp.Compare(a.Distance, b.Distance), len(a.ID)-len(b.ID), strings.Compare(a.ID, b.ID))
		})
		if len(best) > k {
			best, bound = best[:k], best[k].Distance
		}
	}
	for i := range rows {
		if d := Distance(metric, query, rows[i].Vector); d <= bound {
			best = append(best, index.Hit{ID: rows[i].ID, Distance: d})
			if len(best) > 2*k {
				keep()
			}
		}
	}
	keep()
	return best
}

// Grouped returns what a grouped query should, given all the hits in order and their rows.
func Grouped(all []index.Hit, rows []index.Row, q index.Query) (hits []index.Hit) {
	values := make(map[string]any, len(rows))
	for _, r := range rows {
		values[r.ID] = r.Fields[q.GroupBy]
	}
	sizes := map[string]int{}
	for _, hit := range all {
		hit.Group = values[hit.ID]
		group := fieldmodel.Group(hit.Group)
		if size, known := sizes[group]; group != "" && size < max(q.GroupSize, 1) && (known || len(sizes) < q.K) {
			sizes[group]++
			hits = append(hits, hit)
		}
	}
	return hits
}
