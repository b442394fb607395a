package benchkit

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/cairn-search/cairn/index"
)

// missFloor is added to the share of misses, so that a recall of 1 has a logarithm.
const missFloor = 0.0001

// QPSAt returns the throughput at a recall, or false if no point gets there. It interpolates between
// the logarithms of throughput and of misses, which lie near a line.
//
// The comparison with other libraries does the same in bench/cairnbench/curve.py, since this program
// cannot depend on Python. Both are tested against testdata/qps_at.json.
func QPSAt(points []Point, recall float64) (float64, bool) {
	best := frontier(points)
	i := slices.IndexFunc(best, func(p Point) bool { return p.Recall >= recall })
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
func frontier(points []Point) []Point {
	fastestFirst := func(a, b Point) int { return cmp.Or(cmp.Compare(b.QPS, a.QPS), cmp.Compare(b.Recall, a.Recall)) }
	var kept []Point
	for _, p := range slices.SortedFunc(slices.Values(points), fastestFirst) {
		if len(kept) == 0 || p.Recall > kept[len(kept)-1].Recall {
			kept = append(kept, p)
		}
	}
	return kept
}

// MaxBeam is the widest beam that benchmarks try.
const MaxBeam = 2500

// ErrOutOfReach means that no beam gives the default recall.
var ErrOutOfReach = fmt.Errorf("no beam up to %d gives a recall of %g", MaxBeam, index.DefaultRecall)

// BracketBeam finds two beams, adjacent or within 2% of each other, of which only the wider reaches the default
// recall. If the narrowest beam for the default k reaches it, both are that beam.
func BracketBeam(recallAt func(beam int) (float64, error)) (short, enough int, _ error) {
	short = index.DefaultK - 1
	for enough == 0 || enough-short > 1+short/50 {
		beam := (short + enough) / 2
		if enough == 0 {
			beam = min(2*short, MaxBeam)
		}
		recall, err := recallAt(beam)
		switch {
		case err != nil:
			return 0, 0, err
		case recall >= index.DefaultRecall:
			enough = beam
		case beam == MaxBeam:
			return 0, 0, ErrOutOfReach
		default:
			short = beam
		}
	}
	return max(short, index.DefaultK), enough, nil
}
