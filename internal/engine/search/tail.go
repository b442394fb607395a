package search

import (
	"slices"

	"github.com/cairn-search/cairn/internal/engine/simd"
)

// The tail is probed after the walk, which shows how far to go. The keys of the query's neighbours in the snapshot
// lie some way from the query, and those of its neighbours in the tail are more draws of the same kind. So the
// probe reads the rows whose keys score up to a margin beyond those. That suits itself to a hard query, whose
// neighbours have far keys, and reads all of a tail that crowds around the query.

// probeTailFrom is the number of rows below which scanning their codes is quicker than ranking keys.
const probeTailFrom = 512

// tailProbe is how far a search has probed the tail. It is zero before the first probe.
type tailProbe struct {
	rank int // of the snapshot's rows that it has been judged by
	// neighbours are a sample of those, and cells and keys sum up how their first words and their keys score.
	neighbours  [keysSampled]uint32
	sampled     int
	cells, keys scoreSpread
	// candidates, nearest first, are from a probe during the walk, and have not been measured yet.
	candidates []simd.Entry
}

func (s *Searcher) probesTail(recent *source) bool {
	return recent.matches() >= probeTailFrom && !s.req.Thorough && s.scanDepth() <= maxScanDepth
}

// probeDuringWalk finds the tail's candidates as soon as the walk has some of its own.
//
// Say that the tail has replaced nine rows in ten. The snapshot's ten nearest live rows then lie around
// rank 100, and the walk would go that deep for rows that are not hits: nine of the ten hits are in the
// tail. With the tail's candidates in hand, the walk counts them towards k and stops near rank 10.
func (s *Searcher) probeDuringWalk(base, recent *source, rank int) error {
	rows := s.probeTail(recent, rank, evenShare(base, recent))
	err := s.rankCodes(&s.tailPool, recent, rows, noLimit)
	s.probed.candidates = s.tailPool.Filled()
	if s.encoder().WithinQuantisationError(s.probed.candidates) {
		s.probed = tailProbe{rank: unknownRank} // they must be measured truly, so the probe starts again later
	}
	return err
}

// evenShare is the share of the hits that the tail has if its rows are spread like the snapshot's.
func evenShare(base, recent *source) float64 {
	return float64(recent.matches()) / float64(recent.matches()+base.matches())
}

const (
	// probeTolerance lets a probe stand that was judged by a rank that is short by one part in this many.
	probeTolerance = 4
	// crowdedShare is the least share of the hits that can show the tail to crowd around a query. Chance alone
	// seldom gives a small tail as many.
	crowdedShare = 0.25
)

// searchTail searches the tail's lists for rows as near as the snapshot's first rank rows.
func (s *Searcher) searchTail(base, src *source, rank int) error {
	if rank == unknownRank || !s.probesTail(src) {
		return s.scanCodes(src, slices.DeleteFunc(s.matching(src), s.view.Tail.IsMisfit.Has))
	}
	s.Trace.Approximate = true
	s.rescore(src, s.probed.candidates, s.tailCertainty())
	even := evenShare(base, src)
	if done := s.probed.rank; done <= 0 || rank > done+done/probeTolerance {
		if err := s.scanCodes(src, s.probeTail(src, rank, even)); err != nil {
			return err
		}
	}
	hits := 0
	for _, f := range s.best.heap {
		if f.InTail {
			hits++
		}
	}
	if share := float64(hits) / float64(s.req.K); share > max(2*even, crowdedShare) {
		return s.scanCodes(src, s.probeTail(src, s.probed.rank, share))
	}
	return nil
}
