package search

import (
	"sort"

	"github.com/cairn-search/cairn/internal/engine/graph"
	"github.com/cairn-search/cairn/internal/engine/simd"
)

// unknownRank is what a search of the snapshot returns if it did not walk, and so cannot tell how far
// down among all the rows its hits lie.
const unknownRank = -1

// searchBase searches the snapshot. It returns the rank, among all the snapshot's rows, that the hits
// reach down to.
//
// A filter or a deletion never blocks the walk. It only pushes the k-th row that qualifies down to a
// later rank, and the walk goes on for that rank. When that would cost more than to probe or scan the
// rows that qualify, those are probed or scanned.
func (s *Searcher) searchBase(src, recent *source) (rank int, err error) {
	// Even if the tail has replaced every row, a walk is what shows how far to probe it.
	matches, withTail := src.matches(), !s.excludesNothing() && s.probesTail(recent)
	if withTail {
		matches += recent.matches()
	}
	if matches == 0 {
		return unknownRank, nil
	}
	if s.req.Thorough {
		return unknownRank, s.scanBase(src)
	}
	rank = s.expectedRank(matches)
	probing := s.canProbe(src)
	budget := min(matches, s.sketchScanCost())
	for beam := s.beamFor(rank); s.worthWalking(beam, budget); {
		if !s.walking && !s.startWalk(src, beam, probing) {
			break
		}
		pool, needed := s.climb(beam, rank)
		if s.walker.Cancelled {
			return unknownRank, s.ctx.Err()
		}
		if s.walker.Exhausted() {
			break // the rest lies where no edge from here leads
		}
		if needed > beam {
			beam = needed
			continue
		}
		if withTail && s.probed.rank == 0 {
			if err := s.probeDuringWalk(src, recent, rank); err != nil {
				return unknownRank, err
			}
		}
		candidates, reached, enough := s.admit(src, pool, s.probed.candidates)
		switch {
		case !enough:
			rank, beam = s.deeperRank(rank, len(pool), len(candidates)), 2*beam
		case s.encoder().WithinQuantisationError(pool):
			rank = blurredWidening * beam
		case !s.excludesNothing() && reached > rank+rank/rankTolerance:
			rank = reached
		default:
			s.rescore(src, candidates, s.certaintyFor(s.Trace.Beam*s.req.K/reached))
			doubtful := s.rankInDoubt(rank)
			if doubtful <= rank {
				s.Trace.Approximate = true
				return reached, nil
			}
			rank, s.gaps = doubtful, runningStats{}
			s.best.reset(s.view, s.req.K, s.req.MaxDistance, s.req.Floor)
		}
		beam = max(beam, s.beamFor(rank))
		if probing && rank > 2*max(s.expectedRank(matches), leastRank) { // the filter is sparse around here, which a probe does not mind
			budget = min(budget, s.probeCost(matches))
		}
	}
	s.tune(Shape{})
	// A query that is only hard, under a filter that passes most rows, is no easier for a probe.
	if probing && (!s.walking || rank > 2*max(s.req.K, leastRank)) {
		return unknownRank, s.probeBase(src)
	}
	return unknownRank, s.scanBase(src)
}

const (
	// rankTolerance saves another climb when the rank has grown by no more than one part in this many.
	rankTolerance = 8
	// beamGrowth is how much wider a beam gets at once when it ends within the reach.
	beamGrowth = 2
	// blurredWidening is how much a beam grows while rounding hides the order of all its candidates.
	blurredWidening = 4
	// maxDeepening bounds how much the rank grows at once when too few candidates qualify. With none, it is a guess.
	maxDeepening = 8
	// beamPerExtraEdge is the beam at which keeping the candidates in order costs as much as one more edge for each.
	beamPerExtraEdge = 64
	// In a snapshot of fewer than alwaysWalked rows, a beam that the request sets is walked even if a scan would be
	// quicker, so that it can be measured. It is scanned for only if it costs more than a scan of so many rows.
	alwaysWalked = 1 << 16
)

// expectedRank returns the rank, among all the snapshot's rows, that the nearest k of some evenly spread
// matches reach down to.
func (s *Searcher) expectedRank(matches int) int {
	return max(s.req.K, (s.req.K*s.view.Base.Live+matches/2)/matches)
}

// deeperRank returns the rank to try after fewer than k of a pool's candidates qualified: where the k-th
// would be at that rate, and at least twice as deep as before.
func (s *Searcher) deeperRank(rank, pool, qualified int) int {
	// Half a candidate is added, so that the rate is never zero.
	return max(2*rank, min(maxDeepening*rank, 2*s.req.K*pool/(2*qualified+1)))
}

// worthWalking reports whether a beam costs less than to scan some rows. A walk scores about half of each
// node's neighbours, but out of order.
func (s *Searcher) worthWalking(beam, rows int) bool {
	base := s.view.Base
	if beam >= base.Nodes {
		return false
	}
	if s.excludesNothing() && beam == s.req.Beam && base.Rows < alwaysWalked {
		rows = alwaysWalked
	}
	return beam*(base.Degree+beam/beamPerExtraEdge) < rows
}

// startWalk seeds the walk. If there is another way, it declines to start where no row qualifies.
func (s *Searcher) startWalk(src *source, beam int, mayDecline bool) bool {
	base, seeds := s.view.Base, s.firstSeeds(beam)
	if mayDecline && s.farFromFilter(src, seeds) {
		return false
	}
	room := max(beam, leastRank)
	if s.byReach() || s.encoder().Projection != nil {
		// Rows just outside the beam may be worth re-scoring, above all under a projection, or may come within reach.
		room = max(room, beam+min(beam, 2*max(s.req.K, leastRank)))
	}
	s.walker.Start(&base.Graph, &base.Vectors, s.encoder().Geometry, &s.point, room)
	s.seed(seeds)
	s.walking = true
	if s.byReach() {
		if pool := s.walker.Climb(graph.Limits{Beam: leastRank, Expand: s.req.Expand}); len(pool) > 0 {
			s.tune(s.measureShape(pool))
		}
		s.reseed(s.req.K)
	}
	return true
}

// climb carries the walk on for the nearest rank rows. If the beam ends within their reach, it returns a wider one to go on with.
func (s *Searcher) climb(beam, rank int) (pool []simd.Entry, needed int) {
	limits := s.limits(beam, rank)
	if s.byReach() {
		limits.Beam = max(beam, len(s.walker.Candidates()))
	}
	for pool = s.walker.Climb(limits); !s.walker.Cancelled && s.reseed(rank); {
		pool = s.walker.Climb(limits)
	}
	if s.Trace.Beam = beam; !s.byReach() {
		return pool, beam
	}
	bound := s.walker.Bound(&limits)
	if s.Trace.Beam = countWithin(pool, bound); s.Trace.Beam < limits.Beam {
		return pool, beam
	}
	within := 0
	for _, d := range s.walker.Distances() {
		if d <= bound {
			within++
		}
	}
	return pool, beamGrowth * max(within, limits.Beam)
}

// countWithin counts the candidates up to a distance.
func countWithin(pool []simd.Entry, bound float32) int {
	return sort.Search(len(pool), func(i int) bool { return pool[i].Dist() > bound })
}

// rankInDoubt returns the rank that the walk must go on for, if a projection ranks too roughly for a query that lies
// outside it. That shows as a hit among the candidates that the walk took for too far to expand.
func (s *Searcher) rankInDoubt(rank int) int {
	if deepest := s.lastHit * rank / s.req.K; s.byReach() && s.point.Outlying && deepest > s.Trace.Beam {
		return deepest
	}
	return 0
}

// admit returns the rows that qualify among the pool's nodes and their duplicates. If those and the tail's
// candidates are enough for k hits, it also returns the rank that the nearest k of them reach down to.
func (s *Searcher) admit(src *source, pool, inTail []simd.Entry) (rows []simd.Entry, rank int, enough bool) {
	base, k := s.view.Base, s.req.K
	if src.admitsAll() && !base.HasDuplicates() && len(pool) >= k {
		return pool, k, true
	}
	rows = s.candidates[:0]
	var fromTail, lastRank, sumOfPlaces int
	for place, e := range pool {
		before := len(rows) + fromTail
		for fromTail < len(inTail) && inTail[fromTail] <= e {
			fromTail++
		}
		if src.admits(e.ID()) {
			rows = append(rows, e)
		}
		for _, duplicate := range base.Duplicates(e.ID()) {
			if src.admits(duplicate.Row) {
				rows = append(rows, simd.NewEntry(e.Dist(), duplicate.Row))
			}
		}
		if hits := min(len(rows)+fromTail, k) - before; hits > 0 {
			lastRank = place + 1
			sumOfPlaces += hits * place
		}
		if len(rows) >= len(pool) && len(rows) >= k {
			break
		}
	}
	s.candidates = rows
	// Calibration averages over all ranks up to k. Hits that crowd at the far end are harder to find,
	// and count as if they were spread evenly to twice their mean rank.
	return rows, max(k, lastRank, 2*sumOfPlaces/k), len(rows)+fromTail >= k
}
