package bench

import (
	"cmp"
	"math"
	"slices"
)

// missFloor is added to the share of misses, so that a recall of 1 has a logarithm.
const missFloor = 0.0001

// qpsAt returns the throughput at a recall, or false if no point gets there. It interpolates between
// the logarithms of throughput and of misses, which lie near a line.
//
// The comparison with other libraries does the same in bench/cairnbench/curve.py, since this program
// cannot depend on Python. Both are tested against testdata/qps_at.json.
func qpsAt(points []point, recall float64) (float64, bool) {
	best := frontier(points)
	i := slices.IndexFunc(best, func(p point) bool { return p.Recall >= recall })
	if i < 0 {
		return 0, false
	}
	if i == 0 {
		return best[0].QPS, true
	}
	low, high := best[i-1], best[i]
	logMisses := func(recall float64) float64 { return math.Log(1 + missFloor - recall) }
	share := (logMisses(recall) - logMisses(low.Recall)) / (logMisses(high.Recall) - logMisses(low.Recall))
	return low.QPS * math.Pow(high.QPS/low.QPS, share), true
}

// frontier keeps the points that no other beats on both counts, fastest first.
func frontier(points []point) []point {
	fastestFirst := func(a, b point) int { return cmp.Or(cmp.Compare(b.QPS, a.QPS), cmp.Compare(b.Recall, a.Recall)) }
	var kept []point
	for _, p := range slices.SortedFunc(slices.Values(points), fastestFirst) {
		if len(kept) == 0 || p.Recall > kept[len(kept)-1].Recall {
			kept = append(kept, p)
		}
	}
	return kept
}
