package search

import (
	"math"
	"slices"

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
// later rank, and the beam is widened to what that rank needs. When that would cost more than to probe
// or scan the rows that qualify, those are probed or scanned.
func (s *Searcher) searchBase(src, recent *source) (rank int, err error) {
	// Even if the tail has replaced every row, a walk is what shows how far to probe it.
	matches, withTail := src.matches(), !s.unobstructed() && s.probesTail(recent)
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
	budget := min(matches, s.siftCost())
	for beam := s.beamFor(rank); s.worthWalking(beam, budget); {
		if !s.hasClimbed() {
			if started := s.startWalk(src, beam, probing); !started {
				break
			}
		}
		pool := s.climb(beam, rank)
		if s.walker.Cancelled {
			return unknownRank, s.ctx.Err()
		}
		if s.walker.Exhausted() {
			break // the rest lies where no edge from here leads
		}
		if withTail && s.probed.rank == 0 {
			if err := s.probeDuringWalk(src, recent, rank); err != nil {
				return unknownRank, err
			}
		}
		candidates, reached, enough := s.admit(src, pool, s.probed.candidates)
		var needed int
		switch {
		case !enough:
			rank = s.deeperRank(rank, len(pool), len(candidates))
			needed = max(s.beamFor(rank), 2*beam)
		case s.encoder().WithinQuantisationError(pool):
			rank = blurredWidening * beam
			needed = rank
		case s.unobstructed():
			needed = s.beamFor(s.req.K)
		default:
			rank = reached
			needed = s.beamFor(rank)
		}
		if needed <= beam+beam/beamTolerance {
			s.Trace.Approximate = true
			s.rescore(src, candidates, s.certaintyFor(beam*s.req.K/reached))
			return reached, nil
		}
		beam = needed
		if probing && rank >= 2*s.expectedRank(matches) { // the filter is sparse around here, which a probe does not mind
			budget = min(budget, s.probeCost(matches))
		}
	}
	if probing {
		return unknownRank, s.probeBase(src)
	}
	return unknownRank, s.scanBase(src)
}

const (
	// beamTolerance lets a beam stand that is short by one part in this many. Climbing again costs more
	// than so little gains.
	beamTolerance = 8
	// blurredWidening is how much a beam grows while rounding hides the order of all its candidates.
	blurredWidening = 4
	// maxDeepening bounds how much the rank grows at once when too few candidates qualify. With none, it is a guess.
	maxDeepening = 8
	// poolUpkeep is the beam at which keeping the candidates in order costs as much as one more edge for each.
	poolUpkeep = 64
	// A beam that was asked for by number is walked, so that it can be measured, even where a scan of fewer than
	// alwaysWalked rows would be quicker. That ends at the cost of scanning so many, about a third of a millisecond.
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
	if s.unobstructed() && beam == s.req.Beam && base.Rows < alwaysWalked {
		rows = alwaysWalked
	}
	return beam*(base.Degree+beam/poolUpkeep) < rows
}

func (s *Searcher) hasClimbed() bool { return s.Trace.Beam > 0 }

// minRandomSeeds is as many seeds as the inverted lists give.
const minRandomSeeds = 16

// startWalk seeds the walk. If there is another way, it declines to start where no row qualifies.
func (s *Searcher) startWalk(src *source, beam int, mayDecline bool) bool {
	base := s.view.Base
	var seeds []uint32
	if s.req.RandomSeeds {
		seeds = s.randomPlaces(min(max(beam, minRandomSeeds), base.Nodes))
	} else {
		seeds = s.ranker.Seeds(&base.Model.Codebook, base.Lists, s.table)
	}
	seeds = base.NodesAt(seeds)
	if mayDecline && s.farFromFilter(src, seeds) {
		return false
	}
	room := max(beam, remotenessRank)
	if s.encoder().Projection != nil {
		// A projection ranks roughly, so rows just outside the beam may be worth re-scoring.
		room = max(room, beam+min(beam, 2*s.req.K))
	}
	s.walker.Start(&base.Graph, &base.Vectors, s.encoder().Geometry, &s.point, room)
	s.seed(seeds)
	return true
}

func (s *Searcher) seed(nodes []uint32) {
	if s.view.Absent != nil {
		nodes = slices.DeleteFunc(nodes, s.view.Absent.Has)
	}
	s.walker.Seed(nodes)
}

const (
	// beamPerSeed is how much of the beam each further seed takes.
	beamPerSeed = 2
	// minWideSeeds is the fewest that are worth ranking the lists again for.
	minWideSeeds = 12
)

// climb carries the walk on to a beam. The first climb also judges the query. Between tight groups, one
// group's rows can fill the whole beam while a nearer group lies a few hops away. So such a query gets more
// seeds as its beam widens. Other queries gain less from them than they cost.
func (s *Searcher) climb(beam, rank int) []simd.Entry {
	base := s.view.Base
	limits := graph.Limits{Beam: beam, Expand: s.req.Expand, Context: s.ctx}
	// The climb may stop at the distance where the beam would end for a fairly hard query.
	if base.Spread > 0 && rank < beam {
		limits.Rank = rank
		limits.Reach = float32(math.Pow(float64(beam)/float64(rank), base.Spread))
	}
	var pool []simd.Entry
	if !s.hasClimbed() {
		pool = s.walker.Climb(limits)
		s.judgeQuery(pool)
	}
	s.Trace.Beam = beam
	seeds, usualWalk := beam/beamPerSeed, s.req.Expand == graph.Overlapped && !s.req.RandomSeeds
	if seeds >= minWideSeeds && usualWalk && base.BetweenGroups(s.Trace.Remoteness) {
		s.seed(base.NodesAt(s.ranker.WideSeeds(&base.Model.Codebook, base.Lists, s.table, seeds)))
	} else if pool != nil {
		return pool
	}
	return s.walker.Climb(limits)
}

// randomPlaces picks one place in the lists from each of n runs, so that none repeats. A query always gets the same.
func (s *Searcher) randomPlaces(n int) []uint32 {
	s.ids = s.ids[:0]
	s.random.Seed(math.Float64bits(s.req.SquaredNorm), 0)
	for i := range n {
		low, high := i*s.view.Base.Nodes/n, (i+1)*s.view.Base.Nodes/n
		s.ids = append(s.ids, uint32(low)+uint32(s.random.Uint64()%uint64(high-low)))
	}
	return s.ids
}

// admit returns the rows that qualify among the pool's nodes and their twins. If those and the tail's
// candidates are enough for k hits, it also returns the rank that the nearest k of them reach down to.
func (s *Searcher) admit(src *source, pool, inTail []simd.Entry) (rows []simd.Entry, rank int, enough bool) {
	base, k := s.view.Base, s.req.K
	if src.admitsAll() && !base.HasTwins() && len(pool) >= k {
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
		for _, twin := range base.Twins(e.ID()) {
			if src.admits(twin.Row) {
				rows = append(rows, simd.NewEntry(e.Dist(), twin.Row))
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
