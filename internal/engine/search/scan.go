package search

import (
	"math"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/kernels"
)

const (
	chunk = 256
	// A long scan looks at its deadline once in this many rows.
	checkEvery = 64 * chunk
)

// matching lists the rows that qualify, in order.
func (s *Searcher) matching(src *source) []uint32 {
	s.rows = s.rows[:0]
	if src.live == 0 {
		return nil
	}
	if src.filter != nil {
		s.rows = src.filter.AppendRows(s.rows)
	} else {
		s.rows = simd.Sized(s.rows, src.len)
		for i := range s.rows {
			s.rows[i] = uint32(i)
		}
	}
	if src.dead != nil {
		s.rows = slices.DeleteFunc(s.rows, src.dead.Has)
	}
	if absent := s.view.Absent; absent != nil {
		s.rows = slices.DeleteFunc(s.rows, func(row uint32) bool { return absent.Has(s.view.Base.NodeOf(row)) })
	}
	return s.rows
}

func (s *Searcher) scanExactly(src *source) error { return s.scoreExactly(src, s.matching(src)) }

func (s *Searcher) scoreExactly(src *source, rows []uint32) error {
	for at := 0; at < len(rows); at += chunk {
		if at%checkEvery == checkEvery-chunk && s.ctx.Err() != nil {
			return s.ctx.Err()
		}
		s.offer(src, rows[at:min(at+chunk, len(rows))])
	}
	return nil
}

// offer measures up to a chunk of rows truly, keeps the best, and returns the distances.
func (s *Searcher) offer(src *source, rows []uint32) []float64 {
	dists := s.exact[:len(rows)]
	if src.bytes == nil || !s.scoreBytes(src.bytes, rows, dists) {
		src.originals.Score(s.view.Metric, s.req.Vector, rows, dists)
	}
	for i, d := range dists {
		if d <= s.best.bound {
			s.best.add(Found{d, rows[i], src.inTail})
		}
	}
	return dists
}

// scoreBytes measures in integers, which is several times quicker. It reports false if a sum was too
// large to come back exactly.
func (s *Searcher) scoreBytes(originals []uint8, rows []uint32, dists []float64) bool {
	sums := s.sums[:len(rows)]
	kernels.Codes(s.view.Metric, s.whole, originals, rows, sums)
	for i, sum := range sums {
		if dists[i] = float64(sum); math.Abs(dists[i]) >= 1<<24 {
			return false
		}
	}
	return true
}

// maxScanDepth is the most candidates for which ranking codes first saves time.
const maxScanDepth = 2048

// scanDepth is how many candidates a scan of codes keeps.
func (s *Searcher) scanDepth() int { return s.beamFor(s.req.K) + 2*s.req.K + 8 }

// scanCodes ranks rows by the walk's distance, and re-scores the nearest.
func (s *Searcher) scanCodes(src *source, rows []uint32) error {
	beam := s.scanDepth()
	if len(rows) <= s.req.K+8 || beam > maxScanDepth {
		return s.scoreExactly(src, rows)
	}
	if s.gaps.n >= minGaps {
		beam = s.beamFor(s.req.K) // this only adds to a walk, and need not be surer than that
	}
	limit := math.Nextafter32(float32(s.worthMeasuring(beam)), float32(math.Inf(1)))
	if err := s.rankCodes(&s.pool, src, rows, limit); err != nil {
		return err
	}
	pool := s.pool.Filled()
	if len(pool) == len(s.pool) && s.encoder().WithinQuantisationError(pool) {
		return s.scoreExactly(src, rows)
	}
	s.rescore(src, pool, beam)
	return nil
}

// rankCodes fills pool with the rows that are nearest by the walk's distance, and below limit.
func (s *Searcher) rankCodes(pool *simd.Pool, src *source, rows []uint32, limit float32) error {
	pool.Reset(s.scanDepth())
	s.scores = simd.Sized(s.scores, chunk)
	for at := 0; at < len(rows); at += chunk {
		if at%checkEvery == checkEvery-chunk && s.ctx.Err() != nil {
			return s.ctx.Err()
		}
		some := rows[at:min(at+chunk, len(rows))]
		src.vectors.Score(s.encoder().Geometry, &s.point, some, s.scores)
		pool.MergeBelow(some, s.scores, limit)
	}
	return nil
}
