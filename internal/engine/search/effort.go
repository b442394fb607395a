package search

import (
	"math"

	"github.com/cairn-search/cairn/internal/engine/graph"
	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/kernels"
)

// A search by recall has no beam of its own. Its walk expands every candidate within a share of the k-th nearest's distance,
// which is its reach, and takes seeds from the cells within reach of the nearest cell. See [snapshot.Calibration].

// leastRank is the nearest candidate that a reach is measured from. One near row says nothing of whether a
// nearer one lies elsewhere.
const leastRank = 10

// byReach reports whether the request leaves the beam to the walk.
func (s *Searcher) byReach() bool { return s.req.Beam == 0 }

// reachFor returns the reach that finds the nearest rank rows as well as the request asks. It is infinite if the graph
// is not known to do so.
func (s *Searcher) reachFor(rank int) float64 {
	if s.req.Reach > 0 {
		return s.req.Reach
	}
	if s.lastReach.rank != rank { // working it out takes several logarithms
		reach, ok := s.view.Base.Reach(rank, s.req.Recall)
		if !ok {
			reach = math.Inf(1)
		}
		s.lastReach.rank, s.lastReach.reach = rank, reach
	}
	return s.lastReach.reach * math.Exp2(s.req.Effort)
}

// On most data a walk by reach comes to a beam of about rank·(1 + beamPerReach·reach). It starts with that, up to
// mostFirstBeam times the rank, since an easy query gets no wider however long its reach.
const beamPerReach, mostFirstBeam = 12, 6

// beamFor returns the beam that a walk for the nearest rank rows starts with.
func (s *Searcher) beamFor(rank int) int {
	switch {
	case s.req.Thorough:
		return math.MaxInt32 // so wide that re-scoring is as sure as can be
	case s.byReach():
		return int(float64(max(rank, leastRank)) * min(1+beamPerReach*s.reachFor(rank), mostFirstBeam))
	}
	return min((min(max(s.req.Beam, s.req.K), simd.MaxRows)*rank+s.req.K-1)/s.req.K, math.MaxInt32)
}

// limits returns how far to climb for the nearest rank rows.
func (s *Searcher) limits(beam, rank int) graph.Limits {
	l := graph.Limits{Beam: beam, Expand: s.req.Expand, Context: s.ctx}
	switch spread := s.view.Base.Spread; {
	case s.byReach() && s.encoder().Geometry == kernels.Dot:
		l.Rank, l.Factor, l.Margin = max(rank, leastRank), 1, float32(s.reachFor(rank)*s.productScale)
	case s.byReach():
		l.Rank, l.Factor = max(rank, leastRank), float32(1+s.reachFor(rank))
	case spread > 0 && rank < beam:
		// The climb may stop at the distance where the beam would end for a fairly hard query.
		l.Rank, l.Factor = rank, float32(math.Pow(float64(beam)/float64(rank), spread))
	}
	return l
}

// allowedMisses returns the share of the true neighbours that the request may miss.
func (s *Searcher) allowedMisses() float64 {
	const atNarrowestBeam = 0.1
	if !s.byReach() {
		return atNarrowestBeam * float64(s.req.K) / float64(max(s.req.Beam, s.req.K))
	}
	return min((1-s.req.Recall)*math.Exp2(-s.req.Effort), 1)
}

// Shape is how the rows lie around a query, as the start of its walk shows. Both figures are shares of the distance
// to the tenth nearest row, so they mean the same in any collection. It is zero if there was no walk.
type Shape struct {
	// Contrast is how much farther the rows around the nearest ones are, on average. It is low for a hard query.
	Contrast float64
	// Lead is how much nearer the nearest row is. It is 1 for a query that is a row.
	Lead float64
}

// deviationsPerScale stands in for the distance to the tenth row under inner products, which have no origin to
// measure it from. Under other metrics that distance is about so many standard deviations of those that a walk sees.
const deviationsPerScale = 5

// measureShape works from the candidates of the first, narrowest climb. Under inner products it also sets s.productScale.
func (s *Searcher) measureShape(pool []simd.Entry) (shape Shape) {
	isDot := s.encoder().Geometry == kernels.Dot
	if !isDot && s.req.Tune == nil {
		return shape
	}
	tenth := float64(pool[min(leastRank, len(pool))-1].Dist())
	var sum, squares float64 // in registers, since every search of a worker comes here
	for _, d := range s.walker.Distances() {
		beyond := float64(d) - tenth
		sum, squares = sum+beyond, squares+beyond*beyond
	}
	seen := runningStats{n: float64(len(s.walker.Distances())), origin: tenth, sum: sum, squares: squares}
	mean, deviation := seen.moments()
	scale := tenth
	if isDot {
		s.productScale = deviationsPerScale * deviation
		scale = s.productScale
	}
	if scale > 0 {
		shape = Shape{(mean - tenth) / scale, (tenth - float64(pool[0].Dist())) / scale}
	}
	return shape
}

// tune lets the request add effort, the first time that it is called.
func (s *Searcher) tune(shape Shape) {
	if s.req.Tune != nil {
		s.req.Effort += s.req.Tune(s.req.Vector, shape)
		s.req.Tune = nil
	}
}
