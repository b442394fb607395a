package search

import (
	"math"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/simd"
)

const (
	// probeBaseFrom is the size of the codes that pass a filter from which to probe them. Below it, a scan
	// takes about as long as ranking their lists does.
	probeBaseFrom = 2 << 20
	// probeGain is about how many times fewer rows a probe reads than a scan.
	probeGain = 4
)

// canProbe reports whether the rows that pass the filter are better probed than scanned.
func (s *Searcher) canProbe(src *source) bool {
	return src.filter != nil && src.matches()*src.vectors.Stride() >= probeBaseFrom &&
		!s.thorough() && s.recall() < 1 && s.scanDepth() <= maxScanDepth
}

// farSampleMatches is how many of the rows that farFromFilter tries would pass a filter that was spread
// evenly. None passes by chance about once in 3,000 times.
const farSampleMatches = 8

// farFromFilter reports whether no row qualifies around the seeds, though by the filter's share some should.
// Rows that follow each other are in the same list or the next, and so are near.
func (s *Searcher) farFromFilter(src *source, seeds []uint32) bool {
	each := uint32(farSampleMatches*src.len/src.matches()/len(seeds) + 1)
	for _, seed := range seeds {
		for row := seed; row < min(seed+2*each, uint32(src.len)); row++ {
			if src.admits(row) {
				return false
			}
		}
	}
	return true
}

const (
	// listSample is how many lists' scores set the bounds between rounds.
	listSample = 256
	// witnessedMisses sets how many of the nearest candidates decide when a probe ends: so many that this
	// number of them would be missed at the target.
	witnessedMisses = 3
)

var LateShare = 1.0

// probeBase searches the snapshot's rows that pass the filter, list by list, nearest key first.
//
// No calibration covers this, since every filter makes another data set. Instead the probe reads in rounds,
// and looks at where its best candidates came from. Rows ever farther down the lists are ever less often
// among the nearest, and in practice those that lie beyond any point are fewer than those in the half
// before it. So once the later half of the rows read has given no larger share of the best than may be
// missed, the rest can be left. Where keys say little, that never happens, and the probe is a scan.
func (s *Searcher) probeBase(src *source) error {
	base := s.view.Base
	filtered := s.view.Filters.get(base, s.req.Filter.Digest(), src.filter)
	keyScores := s.ranker.Scores(&base.Model.Codebook, filtered.lists, s.table)
	s.sample = s.sample[:0]
	for i := range min(listSample, len(keyScores)) {
		s.sample = append(s.sample, keyScores[i*len(keyScores)/min(listSample, len(keyScores))])
	}
	slices.Sort(s.sample)

	misses := 1 - s.recall()
	witnesses := min(max(s.req.K, int(witnessedMisses/misses)), maxScanDepth)
	misses *= math.Exp2(-s.req.Effort / 2)
	// The pool names candidates by their place in s.rows, which tells when they were read.
	s.pool.Reset(max(witnesses, s.scanDepth()))
	s.rows, s.scores = s.rows[:0], s.scores[:0]
	var starts [2]int // of the last two rounds, which together read half of the rows so far
	for bound := 1; ; bound = max(bound+1, bound*10/7) {
		if err := s.ctx.Err(); err != nil {
			return err
		}
		limit := float32(math.MaxFloat32)
		if bound < len(s.sample) {
			limit = s.sample[bound]
		}
		starts = [2]int{starts[1], len(s.rows)}
		s.readLists(src, filtered, keyScores, limit)
		if bound >= len(s.sample) {
			break
		}
		if 2*starts[0] <= len(s.rows)+len(s.rows)/8 && starts[0] >= witnesses && s.lateShare(witnesses, starts[0]) <= LateShare*misses {
			s.Trace.Approximate = true
			break
		}
	}
	pool := s.pool.Filled()
	for i, e := range pool {
		pool[i] = simd.NewEntry(e.Dist(), s.rows[e.ID()])
	}
	slices.Sort(pool)
	return s.rescoreScanned(src, s.rows, pool, s.deviations(s.beamFor(s.req.K)+s.scanDepth()))
}

// readLists scores the live rows of the lists whose keys score at most limit, and marks those lists as read.
func (s *Searcher) readLists(src *source, filtered *filteredLists, keyScores []float32, limit float32) {
	read := len(s.rows)
	for at := 0; at < len(keyScores); at += len(simd.Sequence) {
		scores := keyScores[at:min(at+len(simd.Sequence), len(keyScores))]
		s.ids = simd.AppendAtMost(s.ids[:0], simd.Sequence[:len(scores)], scores, limit)
		for _, list := range s.ids {
			scores[list] = noLimit
			first, end := filtered.lists.Rows(uint32(at) + list)
			s.rows = append(s.rows, filtered.rows[first:end]...)
		}
	}
	if src.dead != nil {
		s.rows = s.rows[:read+len(slices.DeleteFunc(s.rows[read:], src.dead.Has))]
	}
	s.scores = slices.Grow(s.scores, len(s.rows)-read)[:len(s.rows)]
	s.ids = simd.Sized(s.ids, chunk)
	for at := read; at < len(s.rows); at += chunk {
		end := min(at+chunk, len(s.rows))
		for i := range end - at {
			s.ids[i] = uint32(at + i)
		}
		src.vectors.Score(s.encoder().Geometry, &s.point, s.rows[at:end], s.scores[at:end])
		s.pool.Merge(s.ids[:end-at], s.scores[at:end])
	}
}

// lateShare returns the share of the best n candidates that were read at or after a place.
func (s *Searcher) lateShare(n, from int) float64 {
	late := 0
	for _, e := range s.pool[:n] {
		if int(e.ID()) >= from {
			late++
		}
	}
	return float64(late) / float64(n)
}
