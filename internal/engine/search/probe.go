package search

import (
	"math"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/simd"
)

const (
	// probeBaseFrom is the size of the codes that pass a filter from which to probe them. Below it, a scan
	// takes about as long as a probe's fixed work.
	probeBaseFrom = 4 << 20
	// A probe costs about as much as to scan one in probeGain of the rows, and to walk a beam of
	// beamPerWitness for each witness.
	probeGain, beamPerWitness = 64, 4
)

// canProbe reports whether the rows that pass the filter are better probed than scanned.
func (s *Searcher) canProbe(src *source) bool {
	return src.filter != nil && src.matches()*src.vectors.Stride() >= probeBaseFrom && s.scanDepth() <= maxScanDepth
}

// probeCost estimates a probe, in rows scanned. It leaves out making the filter's lists, which takes about
// as long as a scan, and is saved for the filter's next search.
func (s *Searcher) probeCost(matches int) int {
	return matches/probeGain + beamPerWitness*s.witnesses()*s.view.Base.Degree
}

// farSampleMatches is how many of the rows that farFromFilter tries would pass a filter that was spread
// evenly. None passes by chance about once in 3,000 times.
const farSampleMatches = 8

// farFromFilter reports whether no row qualifies around the seeds, though by the filter's share some should.
// Rows that follow each other are in the same list or the next, and so are near.
func (s *Searcher) farFromFilter(src *source, seeds []uint32) bool {
	// Seeds come in pairs from one list, so half of the rows that are tried repeat.
	each := uint32(2 * (farSampleMatches*src.len/src.matches()/len(seeds) + 1))
	for _, seed := range seeds {
		for row := seed; row < min(seed+each, uint32(src.len)); row++ {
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
	// Each round reads about √2 times as far as the one before, so the last two read half of all so far.
	roundGrowth = 10.0 / 7
	// witnessedMisses sets how many of the best candidates decide when a probe ends: so many that this
	// number of them may be missed at the target.
	witnessedMisses = 3
)

// witnesses returns how many of a probe's best candidates decide when it ends.
func (s *Searcher) witnesses() int {
	return min(max(s.req.K, int(min(witnessedMisses/s.allowedMisses(), maxScanDepth))), maxScanDepth)
}

// probeBase searches the snapshot's rows that pass the filter. In each round it reads more of their lists,
// nearest key first, and then walks from its best candidates over edges between such rows.
//
// No calibration covers this, since every filter makes another data set. So the lists and the walk check
// each other, and the probe ends when they show that little is left to find: see [prober.unfound]. Where the
// filter cuts the graph apart, and keys say little either, that never happens, and it becomes a scan.
func (s *Searcher) probeBase(src *source) error {
	p, witnesses := &s.prober, s.witnesses()
	p.start(s, src, max(witnesses, s.scanDepth()))
	mayMiss := s.allowedMisses()
	for bound := 1; ; bound = max(bound+1, int(float64(bound)*roundGrowth)) {
		if err := s.ctx.Err(); err != nil {
			return err
		}
		if bound >= len(p.bounds) {
			p.read(math.MaxFloat32)
			break
		}
		p.read(p.bounds[bound])
		p.expand(witnesses)
		if unfound, known := p.unfound(witnesses); known && unfound <= mayMiss*float64(witnesses) {
			s.Trace.Approximate = true
			break
		}
	}
	pool := s.pool.Filled()
	for i, e := range pool {
		pool[i] = simd.NewEntry(e.Dist(), s.rows[e.ID()])
	}
	slices.Sort(pool)
	return s.rescoreScanned(src, s.rows, pool, s.scanCertainty())
}
