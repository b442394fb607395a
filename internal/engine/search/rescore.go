package search

import (
	"math"

	"github.com/cairn-search/cairn/internal/simd"
)

// gaps is what a search has seen of true distance minus the walk's estimate of it.
type gaps struct {
	n, origin, sum, squares float64
}

func (g *gaps) add(gap float64) {
	if g.n == 0 {
		g.origin = gap // keeps the sums from cancelling
	}
	gap -= g.origin
	g.n, g.sum, g.squares = g.n+1, g.sum+gap, g.squares+gap*gap
}

// low returns the mean gap less some standard deviations.
func (g *gaps) low(deviations float64) float64 {
	mean := g.sum / g.n
	return g.origin + mean - deviations*math.Sqrt(max(g.squares/g.n-mean*mean, 0))
}

const (
	// rescoreBatch rows are fetched from memory together.
	rescoreBatch = 4
	// minGaps is how many gaps must be known before they are trusted.
	minGaps = 4
)

var zBase, zSlope = 1.0, 0.5

// rescore measures candidates truly, nearest first, and stops where the gaps seen so far leave the
// rest little chance. So exact codes cost k measurements, and a rough projection as many as it needs.
// A wider beam asks for a smaller chance.
func (s *Searcher) rescore(src *source, candidates []simd.Entry, beam int) {
	deviations := zBase + zSlope*math.Log2(float64(max(beam, s.req.K))/float64(s.req.K))
	for len(candidates) > 0 {
		n := min(max(s.req.K-len(s.best.heap), rescoreBatch), chunk, len(candidates))
		if s.gaps.n >= minGaps {
			// The last term lets ties through, which rounding might otherwise shut out.
			limit := (s.best.bound-s.gaps.low(deviations))/s.point.Unit + 1e-6*math.Abs(float64(candidates[0].Dist()))
			for n > 0 && float64(candidates[n-1].Dist()) > limit {
				n--
			}
			if n == 0 {
				return
			}
		}
		s.ids = s.ids[:0]
		for _, e := range candidates[:n] {
			s.ids = append(s.ids, e.ID())
		}
		if !src.inTail && s.gaps.n == 0 {
			simd.Prefetch(s.view.Base.IDs.Slots, 1, s.ids)
		}
		for i, d := range s.offer(src, s.ids) {
			s.gaps.add(d - s.point.Unit*float64(candidates[i].Dist()))
		}
		candidates = candidates[n:]
	}
}
