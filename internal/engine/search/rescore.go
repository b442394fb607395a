package search

import (
	"math"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/simd"
)

// runningStats gathers numbers, for their mean and standard deviation.
type runningStats struct {
	n, origin, sum, squares float64
}

func (t *runningStats) add(x float64) {
	if t.n == 0 {
		t.origin = x // keeps the sums from cancelling
	}
	x -= t.origin
	t.n++
	t.sum += x
	t.squares += x * x
}

// moments returns the mean and the standard deviation.
func (t *runningStats) moments() (mean, deviation float64) {
	mean = t.sum / t.n
	return t.origin + mean, math.Sqrt(max(t.squares/t.n-mean*mean, 0))
}

// rescoreBatch rows are fetched from memory together.
const rescoreBatch = 4

// certainty is how sure re-scoring is to measure every hit. It goes by the gaps seen so far: each measured row's true
// distance minus the walk's estimate of it.
type certainty struct {
	// The first candidates are measured whatever the gaps say.
	first int
	// After those, a row is measured unless its gap would have to be this many standard deviations below the
	// mean for it to be a hit.
	deviations float64
}

const (
	// minGaps is how many gaps must be known before they are trusted, and minThoroughGaps the same for a
	// thorough scan, which must not underrate their spread.
	minGaps, minThoroughGaps = 4, 64
	// A projection's gaps have outliers: a row that went into a mean shares with it what the axes miss, and
	// is nearer than any spread would suggest. So one candidate is measured for every beamPerMeasured of the
	// beam, and a thorough scan measures thoroughProjected.
	beamPerMeasured, thoroughProjected = 8, 960
	// A beam of k takes leastDeviations, which nine in ten such rows pass, and each doubling of the beam adds
	// deviationsPerDoubling, so that these misses fall along with the walk's own.
	leastDeviations, deviationsPerDoubling = 1.3, 0.5
	// mostDeviations leaves about one chance in a billion.
	mostDeviations = 6
	// roundingSlack lets ties through, which rounding might shut out.
	roundingSlack = 1e-6
)

// certaintyFor returns how sure re-scoring should be, to match a beam.
func (s *Searcher) certaintyFor(beam int) certainty {
	doublings := math.Log2(float64(max(beam, s.req.K)) / float64(s.req.K))
	return certainty{s.measuredFirst(beam), min(leastDeviations+deviationsPerDoubling*doublings, mostDeviations) + s.extraDeviations()}
}

// extraDeviations returns how many more standard deviations to allow for errors, in a request that may miss less than most do, or
// that needs a long reach. Where the codes lose the hits and not the walk, more reach would otherwise gain nothing.
func (s *Searcher) extraDeviations() float64 {
	const usualMisses, deviationsPerHalving = 0.05, 0.25
	if !s.byReach() || s.req.Thorough {
		return 0
	}
	usualReach := 2 * s.view.Base.LeastReach(1-usualMisses)
	return max(0, deviationsPerHalving*math.Log2(usualMisses/s.allowedMisses()), s.reachFor(s.req.K)/usualReach-1)
}

func (s *Searcher) measuredFirst(beam int) int {
	switch projected := s.encoder().Projection != nil; {
	case s.req.Thorough && projected && !s.req.LikeRows:
		return thoroughProjected
	case s.req.Thorough:
		return minThoroughGaps
	case projected:
		return max(beam/beamPerMeasured, minGaps)
	}
	return minGaps
}

// worthMeasuring returns the walk's distance beyond which, going by the gaps seen so far, a row has
// little chance of being a hit.
func (s *Searcher) worthMeasuring(sure certainty) float64 {
	if int(s.gaps.n) < sure.first {
		return math.Inf(1)
	}
	mean, deviation := s.gaps.moments()
	// Rows that lie close together are rounded alike. If the gaps vary less than rounding makes them, the rest of
	// its error is in their mean, and in the gap of a row from elsewhere too.
	if least := s.point.Unit * s.encoder().LevelDeviation(s.rescored); deviation < least {
		deviation = math.Sqrt(2*least*least - deviation*deviation)
	}
	limit := (s.best.bound - (mean - sure.deviations*deviation)) / s.point.Unit
	return limit + roundingSlack*math.Abs(limit)
}

// rescore measures candidates truly, nearest first, while they are worth it. So exact codes cost k
// measurements, and a rough projection as many as it needs.
func (s *Searcher) rescore(src *source, candidates []simd.Entry, sure certainty) {
	for {
		n := min(max(s.req.K-len(s.best.heap), sure.first-int(s.gaps.n), rescoreBatch), chunk, len(candidates))
		for limit := s.worthMeasuring(sure); n > 0 && float64(candidates[n-1].Dist()) > limit; {
			n--
		}
		if n == 0 {
			s.fetch.later, s.fetch.covered = nil, 0
			return
		}
		s.ids = s.ids[:0]
		for _, e := range candidates[:n] {
			s.ids = append(s.ids, e.ID())
		}
		if !src.inTail {
			s.prefetchStored(s.ids)
			s.fetch.later, s.fetch.sure = candidates[n:], sure
		}
		for i, d := range s.offer(src, s.ids) {
			if estimate := s.point.Unit * float64(candidates[i].Dist()); !s.isQuery(d, estimate) {
				s.gaps.add(d - estimate)
			}
			if d <= s.best.bound {
				s.lastHit = int(s.gaps.n)
			}
		}
		s.rescored, candidates = candidates[n-1].Dist(), candidates[n:]
	}
}

// isQuery reports whether a row is the query, or next to it, under a projection. The two then agree in all that the axes miss, so
// that row's gap says nothing of the others'.
func (s *Searcher) isQuery(distance, estimate float64) bool {
	const shareOfEstimate = 0.1
	return s.encoder().Projection != nil && distance-s.point.Origin < shareOfEstimate*estimate
}

// measureMisranked measures the rows that their codes may rank too far away, unless they are hits already. Always lists those
// whose codes are wrong for any query. Those that lie outside a projection matter only if the query does too.
func (s *Searcher) measureMisranked(src *source, always []uint32, outlying func() []uint32) error {
	if len(always) == 0 && !s.point.Outlying || s.view.Absent != nil { // a build calibrates the walk alone
		return nil
	}
	if s.rows = append(s.rows[:0], always...); s.point.Outlying {
		s.rows = s.appendOverlapping(s.rows, src, outlying())
		slices.Sort(s.rows)
		s.rows = slices.Compact(s.rows)
	}
	for _, f := range s.best.heap {
		if at, found := slices.BinarySearch(s.rows, f.Row); found && f.InTail == src.inTail {
			s.rows = slices.Delete(s.rows, at, at+1)
		}
	}
	return s.scoreExactly(src, src.qualifying(s.rows))
}

// appendOverlapping appends the outlying rows that may be hits of an outlying query. What the projection misses of
// the one may be just what it misses of the other, and their codes then put them much too far apart.
func (s *Searcher) appendOverlapping(dst []uint32, src *source, outlying []uint32) []uint32 {
	for rows := range slices.Chunk(outlying, chunk) {
		scores := s.sums[:len(rows)]
		s.score(src.vectors, rows, scores)
		for i, row := range rows {
			// Re-scoring has dealt with the rows that are near even by their codes.
			if scores[i] > s.rescored && s.encoder().LeastDistance(&s.point, src.vectors, row, scores[i]) <= s.best.bound {
				dst = append(dst, row)
			}
		}
	}
	return dst
}
