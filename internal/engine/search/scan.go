package search

import (
	"math"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/simd"
)

const (
	// chunk rows are scored in one call: enough to hide the call, and few enough for the nearest cache.
	chunk = 256
	// A long scan looks at its deadline once in this many rows.
	checkEvery = 16 * chunk
)

// checkpoint is called before each chunk of a scan, with the rows done so far.
func (s *Searcher) checkpoint(done int) error {
	if done%checkEvery != checkEvery-chunk {
		return nil
	}
	return s.ctx.Err()
}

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
	if src.live < src.len {
		s.rows = slices.DeleteFunc(s.rows, src.dead.Has)
	}
	if s.view.Absent != nil {
		s.rows = slices.DeleteFunc(s.rows, s.isAbsent)
	}
	return s.rows
}

func (s *Searcher) isAbsent(row uint32) bool {
	return s.view.Absent != nil && s.view.Absent.Has(s.view.Base.NodeOf(row))
}

func (s *Searcher) scanExactly(src *source) error { return s.scoreExactly(src, s.matching(src)) }

func (s *Searcher) scoreExactly(src *source, rows []uint32) error {
	for at := 0; at < len(rows); at += chunk {
		if err := s.checkpoint(at); err != nil {
			return err
		}
		s.offer(src, rows[at:min(at+chunk, len(rows))])
	}
	return nil
}

const (
	// maxScanDepth is the most candidates for which ranking codes first saves time.
	maxScanDepth = 2048
	// A scan of codes keeps depthPerHit candidates for each hit, and spareDepth more. That is seldom too
	// few, and then scanCodes goes back for the rest.
	depthPerHit = 3
	spareDepth  = 16
)

var noLimit = float32(math.Inf(1))

// scanDepth is how many candidates a scan of codes keeps.
func (s *Searcher) scanDepth() int {
	return max(depthPerHit*s.req.K, s.measuredFirst(s.beamFor(s.req.K))) + spareDepth
}

// scanCertainty is higher than a walk's, since a scan by itself should be nearly exact.
func (s *Searcher) scanCertainty() certainty {
	beam := s.beamFor(s.req.K)
	return certainty{s.measuredFirst(beam), s.certaintyFor(beam + s.scanDepth()).deviations}
}

// tailCertainty is for rows that add to what the snapshot gave, and need not be surer than that. Its gaps
// are known by then, but the tail may hold outliers of its own.
func (s *Searcher) tailCertainty() certainty {
	sure := s.certaintyFor(s.beamFor(s.req.K))
	sure.first += max(int(s.gaps.n)-minGaps, 0)
	return sure
}

// codeLimit is worthMeasuring for the scores of codes, rounded up.
func (s *Searcher) codeLimit(sure certainty) float32 {
	return math.Nextafter32(float32(s.worthMeasuring(sure)), noLimit)
}

// scanCodes ranks rows by the walk's distance, and re-scores the nearest. It may reorder rows.
func (s *Searcher) scanCodes(src *source, rows []uint32) error {
	if len(rows) <= s.req.K+spareDepth || s.scanDepth() > maxScanDepth {
		return s.scoreExactly(src, rows)
	}
	sure := s.scanCertainty()
	if s.gaps.n >= minGaps {
		sure = s.tailCertainty()
	}
	if err := s.rankCodes(&s.pool, src, rows, s.codeLimit(sure)); err != nil {
		return err
	}
	return s.rescoreScanned(src, rows, s.pool.Filled(), sure)
}

// rescoreScanned re-scores the nearest of some rows, whose scores are in s.scores. If a full pool ends
// while rows are still worth measuring, it finds the others by those scores.
func (s *Searcher) rescoreScanned(src *source, rows []uint32, pool []simd.Entry, sure certainty) error {
	full := len(pool) == len(s.pool)
	if full && s.encoder().WithinQuantisationError(pool) {
		return s.scoreExactly(src, rows)
	}
	s.rescore(src, pool, sure)
	limit := s.worthMeasuring(sure)
	if !full || limit < float64(pool[len(pool)-1].Dist()) {
		return nil
	}
	rest := rows[:0]
	for i, score := range s.scores[:len(rows)] {
		if float64(score) > limit {
			continue
		}
		if _, measured := slices.BinarySearch(pool, simd.NewEntry(score, rows[i])); !measured {
			rest = append(rest, rows[i])
		}
	}
	return s.scoreExactly(src, rest)
}

// rankCodes fills pool with the rows that are nearest by the walk's distance, and below limit. It leaves
// every row's score in s.scores.
func (s *Searcher) rankCodes(pool *simd.Pool, src *source, rows []uint32, limit float32) error {
	pool.Reset(s.scanDepth())
	s.scores = simd.Sized(s.scores, len(rows))
	for at := 0; at < len(rows); at += chunk {
		if err := s.checkpoint(at); err != nil {
			return err
		}
		end := min(at+chunk, len(rows))
		s.score(src.vectors, rows[at:end], s.scores[at:end])
		pool.MergeBelow(rows[at:end], s.scores[at:end], limit)
	}
	return nil
}
