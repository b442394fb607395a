package search

import (
	"math"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/graph"
	"github.com/cairn-search/cairn/internal/engine/simd"
)

// searchBase searches the snapshot. It returns the rank, among all the snapshot's rows, that the hits
// reach down to, or 0 if it scanned and so cannot tell.
//
// A filter or a deletion never blocks the walk. It only pushes the k-th row that qualifies down to a
// later rank, and the beam is widened to what that rank needs. When that would cost more than to scan
// the rows that qualify, they are scanned.
//
// Near is the tail's nearest candidates, if they are known. Matches then counts the tail's rows too.
func (s *Searcher) searchBase(src *source, matches int, near []simd.Entry) (rank int, err error) {
	if matches == 0 {
		return 0, nil
	}
	k := s.req.K
	rank = s.expectedRank(matches)
	beam := s.beamFor(rank)
	for started := false; s.worthWalking(src, beam, matches); started = true {
		if !started {
			s.startWalk(beam)
		} else if err := s.ctx.Err(); err != nil {
			return 0, err
		}
		pool := s.walker.Climb(s.effort(beam, rank))
		candidates, reached := s.admit(src, pool, near)
		needed := 0
		switch {
		case s.walker.Exhausted():
			// The walk ran out of graph, so the rest lies where no edge from here leads.
		case reached == 0:
			rank = max(2*rank, min(8*rank, 2*k*len(pool)/(2*len(candidates)+1)))
			if needed = s.beamFor(rank); needed > 0 {
				needed = max(needed, 2*beam)
			}
		case s.encoder().WithinQuantisationError(pool):
			rank, needed = 4*beam, 4*beam
		case src.whole():
			needed = beam
		default:
			rank, needed = reached, s.beamFor(reached)
		}
		if needed > 0 && needed <= beam+beam/8 {
			s.rescore(src, candidates, beam*k/reached)
			return reached, nil
		}
		beam = needed
	}
	return 0, s.scanCodes(src, s.matching(src))
}

// effort lets a climb stop at the distance where the beam would end for a fairly hard query.
func (s *Searcher) effort(beam, rank int) graph.Effort {
	e := graph.Effort{Beam: beam, Expand: s.req.Expand}
	if spread := s.view.Base.Spread; spread > 0 && rank < beam {
		e.Rank, e.Reach = rank, float32(math.Pow(float64(beam)/float64(rank), spread))
	}
	return e
}

func (s *Searcher) worthWalking(src *source, beam, matches int) bool {
	base := s.view.Base
	if beam == 0 || beam >= base.Nodes {
		return false
	}
	// In rows scanned. A walk scores about half of each list, out of order, and keeps a sorted pool.
	cost := beam * (base.Degree + beam/64)
	return cost < matches || src.whole() && beam == s.req.Beam
}

func (s *Searcher) startWalk(beam int) {
	base := s.view.Base
	room := beam
	if s.encoder().Projection != nil {
		// A projection ranks roughly, so rows just outside the beam may be worth re-scoring.
		room += min(beam, 2*s.req.K)
	}
	s.walker.Start(&base.Graph, &base.Vectors, s.encoder().Geometry, &s.point, room)
	var seeds []uint32
	if s.req.RandomSeeds {
		seeds = s.randomNodes(min(max(beam, 16), base.Nodes))
	} else {
		seeds = s.ranker.Seeds(&base.Model.Codebook, base.Lists, s.table)
	}
	if s.view.Absent != nil {
		seeds = slices.DeleteFunc(seeds, s.view.Absent.Has)
	}
	s.walker.Seed(seeds)
}

// randomNodes picks one node from each of n runs, so that none repeats. A query always gets the same.
func (s *Searcher) randomNodes(n int) []uint32 {
	s.ids = s.ids[:0]
	s.random.Seed(math.Float64bits(s.req.SquaredNorm), 0)
	for i := range n {
		low, high := i*s.view.Base.Nodes/n, (i+1)*s.view.Base.Nodes/n
		s.ids = append(s.ids, uint32(low)+uint32(s.random.Uint64()%uint64(high-low)))
	}
	return s.ids
}

// admit returns the rows that qualify among the pool's nodes and their twins. The second result is the
// rank that the nearest k of them and of near reach down to, or 0 if the pool ends before that.
func (s *Searcher) admit(src *source, pool, near []simd.Entry) ([]simd.Entry, int) {
	base, k := s.view.Base, s.req.K
	if src.whole() && len(base.TwinOf) == 0 && len(pool) >= k {
		return pool, k
	}
	out, fromNear, last, sum := s.candidates[:0], 0, 0, 0
	for place, e := range pool {
		before := len(out) + fromNear
		for fromNear < len(near) && near[fromNear] <= e {
			fromNear++
		}
		if src.admits(e.ID()) {
			out = append(out, e)
		}
		for row, end := base.Twins(e.ID()); row < end; row++ {
			if src.admits(row) {
				out = append(out, simd.NewEntry(e.Dist(), row))
			}
		}
		if added := min(len(out)+fromNear, k) - before; added > 0 {
			last, sum = place+1, sum+added*place
		}
		if len(out) >= len(pool) && len(out) >= k {
			break
		}
	}
	if s.candidates = out; len(out)+fromNear < k {
		return out, 0
	}
	// Calibration averages over all ranks up to k. Hits that crowd at the far end are harder to find,
	// and count as if they were spread evenly to twice their mean rank.
	return out, max(k, last, 2*sum/k)
}
