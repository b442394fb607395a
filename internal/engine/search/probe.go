package search

import (
	"math"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
)

// probeFrom is the number of rows below which scanning their codes is quicker than ranking keys.
const probeFrom = 1024

// searchTail searches the tail's lists for rows as near as the snapshot's first rank rows. Rank 0 is unknown.
func (s *Searcher) searchTail(src *source, rank int) error {
	rows, ok := s.probeFor(src, rank)
	if !ok {
		rows = slices.DeleteFunc(s.matching(src), s.view.Tail.IsMisfit.Has)
	}
	return s.scanCodes(src, rows)
}

// nearestInTail returns the candidates that searchTail would re-score, or nil if it would do otherwise.
func (s *Searcher) nearestInTail(src *source, rank int) []simd.Entry {
	rows, ok := s.probeFor(src, rank)
	if !ok || s.scanDepth() > maxScanDepth || s.rankCodes(&s.near, src, rows, float32(math.Inf(1))) != nil {
		return nil
	}
	if near := s.near.Filled(); !s.encoder().WithinQuantisationError(near) {
		return near
	}
	return nil
}

// probeFor returns the rows that qualify in the lists that a rank needs, or false if that is all of them.
func (s *Searcher) probeFor(src *source, rank int) ([]uint32, bool) {
	calibration, recall := s.view.Base.Calibration, s.req.Recall
	if s.req.Beam > 0 {
		recall = calibration.Recall(s.req.K, s.req.Beam)
	}
	probe, ok := calibration.Probe(rank, recall)
	if !ok || rank == 0 || src.matches() < probeFrom {
		return nil, false
	}
	probe.Cells, probe.Rank = int(float64(probe.Cells)*s.caution), int(float64(probe.Rank)*s.caution)
	return s.qualifying(src, s.probe(probe)), true
}

func (s *Searcher) qualifying(src *source, rows []uint32) []uint32 {
	if src.whole() {
		return rows
	}
	return slices.DeleteFunc(rows, func(row uint32) bool { return !src.admits(row) })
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
		cell := &cells[word.ID()]
		s.scores = cell.Keys.AppendScores(s.scores[:0], codebook, s.table)
		s.rows = simd.AppendAtMost(s.rows, cell.Rows, s.scores, limit)
	}
	return s.rows
}

// nthLowest returns the value that sorting would put at place n. It reorders values.
func nthLowest(values []float32, n int) float32 {
	for {
		// Aiming a little past n with a pivot from a sample discards most values at the first pass.
		var sample [16]float32
		for i := range sample {
			sample[i] = values[i*len(values)/len(sample)]
		}
		slices.Sort(sample[:])
		pivot := sample[min(n*len(sample)/len(values)+1, len(sample)-1)]
		below := 0
		for i, v := range values {
			values[i], values[below] = values[below], v
			if v <= pivot {
				below++
			}
		}
		switch {
		case len(values) <= len(sample) || below == 0 || below == len(values):
			slices.Sort(values)
			return values[n]
		case n < below:
			values = values[:below]
		default:
			values, n = values[below:], n-below
		}
	}
}
