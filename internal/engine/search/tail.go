package search

import (
	"math"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
)

// probeTailFrom is the number of rows below which scanning their codes is quicker than ranking keys.
const probeTailFrom = 1024

// earlyProbe is what the tail was found to hold before the walk. It is zero if the tail was not probed then.
type earlyProbe struct {
	candidates []simd.Entry // nearest first
	matches    int          // about how many of the tail's rows qualify
	probe      snapshot.Probe
}

// probeTailFirst probes the tail before the walk, if the snapshot has lost rows to writes or a filter.
//
// Say that the tail has replaced nine rows in ten. The snapshot's ten nearest live rows then lie around
// rank 100, and the walk would go that deep for rows that are not hits: nine of the ten hits are in the
// tail. With the tail's candidates in hand, the walk counts them towards k and stops near rank 10.
func (s *Searcher) probeTailFirst(base, recent *source) earlyProbe {
	matches := recent.matches()
	if s.unobstructed() || matches < probeTailFrom || s.scanDepth() > maxScanDepth {
		return earlyProbe{}
	}
	probe, ok := s.probeFor(s.expectedRank(base.matches() + matches))
	if !ok {
		return earlyProbe{}
	}
	// A deadline that has passed is left for the next step to report.
	err := s.rankCodes(&s.tailPool, recent, recent.qualifying(s.probe(probe)), noLimit)
	candidates := s.tailPool.Filled()
	if err != nil || s.encoder().WithinQuantisationError(candidates) {
		return earlyProbe{}
	}
	return earlyProbe{candidates, matches, probe}
}

// probeTolerance lets an early probe stand that is short by one part in this many.
const probeTolerance = 4

// searchTail searches the tail's lists for rows as near as the snapshot's first rank rows.
func (s *Searcher) searchTail(src *source, rank int, early earlyProbe) error {
	var probe snapshot.Probe
	probing := rank != unknownRank && src.matches() >= probeTailFrom
	if probing {
		probe, probing = s.probeFor(rank)
	}
	if !probing {
		return s.scanCodes(src, slices.DeleteFunc(s.matching(src), s.view.Tail.IsMisfit.Has))
	}
	s.Trace.Approximate = true
	if done := early.probe; early.matches > 0 && probe.Rank <= done.Rank+done.Rank/probeTolerance {
		s.rescore(src, early.candidates, s.tailCertainty())
		return nil
	}
	return s.scanCodes(src, src.qualifying(s.probe(probe)))
}

// probeFor returns how far to probe the tail for rows as near as a rank, or false to read it all.
func (s *Searcher) probeFor(rank int) (snapshot.Probe, bool) {
	calibration := s.view.Base.Calibration
	probe, ok := calibration.Probe(rank, s.recall())
	if !ok || s.req.Thorough {
		return probe, false
	}
	usual, ok := calibration.Beam(rank, s.req.Recall)
	if !ok || s.req.Beam > 0 {
		return probe, true
	}
	// Whatever widens or narrows the walk does the same to the probe. But that is too little for a hard query.
	// Its neighbours in the tail may be rows that the model has never seen the like of, such as the chunks
	// of a new document, whose keys say little. So with hardness the probe grows to the whole tail.
	scale := float64(s.beamFor(rank)) / float64(usual)
	if hardness := min(s.Trace.Hardness, 1); hardness > 0 {
		whole := float64(rvq.SampleSize) / float64(max(probe.Rank, 1))
		scale = max(scale, math.Pow(whole, hardness*hardness*(1-min(s.req.Effort, 0)/LeastEffort)))
	}
	probe.Cells = int(math.Ceil(float64(probe.Cells) * scale))
	probe.Rank = int(math.Ceil(float64(max(probe.Rank, 1)) * scale))
	return probe, probe.Rank < rvq.SampleSize
}

// probe prunes in cascade: it keeps the nearest first words, and of their rows those with a near key.
// Near is judged against the snapshot's keys and not the tail's own, so that a tail which crowds
// around the query is read in full.
func (s *Searcher) probe(p snapshot.Probe) []uint32 {
	base, cells := s.view.Base, s.view.Tail.Cells
	codebook := &base.Model.Codebook
	s.pool.Reset(min(p.Cells, len(cells)))
	s.pool.Merge(simd.Sequence[:len(cells)], s.table)
	// Leaving out the samples under other words can only raise the limit.
	s.scores = s.scores[:0]
	for _, word := range s.pool.Filled() {
		s.scores = base.Sample[word.ID()].AppendScores(s.scores, codebook, s.table)
	}
	limit := float32(math.Inf(1))
	if p.Rank < len(s.scores) {
		limit = nthLowest(s.scores, p.Rank)
	}
	s.rows = s.rows[:0]
	for _, word := range s.pool.Filled() {
		cell := cells[word.ID()]
		s.scores = cell.Keys.AppendScores(s.scores[:0], codebook, s.table)
		s.rows = simd.AppendAtMost(s.rows, cell.Rows, s.scores, limit)
	}
	return s.rows
}
