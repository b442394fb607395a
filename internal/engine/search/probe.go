package search

import (
	"math"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/engine/simd"
)

const (
	// probeBaseFrom is the size of the codes that pass a filter from which to probe them. Below it, a scan
	// takes about as long as a probe's fixed work.
	probeBaseFrom = 4 << 20
	// A probe costs about as much as to scan one in probeGain of the rows, and to walk a beam of
	// beamPerChecked for each checked candidate.
	probeGain, beamPerChecked = 64, 4
)

// canProbe reports whether the rows that pass the filter are better probed than scanned.
func (s *Searcher) canProbe(src *source) bool {
	return src.filter != nil && src.matches()*src.vectors.Stride() >= probeBaseFrom && s.scanDepth() <= maxScanDepth
}

// probeCost estimates a probe, in rows scanned. It leaves out making the filter's lists, which takes about
// as long as a scan, and is saved for the filter's next search.
func (s *Searcher) probeCost(matches int) int {
	return matches/probeGain + beamPerChecked*s.checkedCandidates()*s.view.Base.Degree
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
	// checkedMisses sets how many of the best candidates decide when a probe ends: so many that this
	// number of them may be missed at the target.
	checkedMisses = 3
)

// checkedCandidates returns how many of a probe's best candidates decide when it ends.
func (s *Searcher) checkedCandidates() int {
	return min(max(s.req.K, int(min(checkedMisses/s.allowedMisses(), maxScanDepth))), maxScanDepth)
}

// probeBase searches the snapshot's rows that pass the filter. In each round it reads more of their lists,
// nearest key first, and then walks from its best candidates over edges between such rows.
//
// No calibration covers this, since every filter makes another data set. So the lists and the walk check
// each other, and the probe ends when they show that little is left to find: see [prober.estimateMissed]. Where the
// filter cuts the graph apart, and keys say little either, that never happens, and it becomes a scan.
func (s *Searcher) probeBase(src *source) error {
	p, checked := &s.prober, s.checkedCandidates()
	p.start(s, src, max(checked, s.scanDepth()))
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
		p.expand(checked)
		if missed, known := p.estimateMissed(checked); known && missed <= mayMiss*float64(checked) {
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

// prober is the state of probeBase. The rows that it finds are in the searcher's rows and scores, and the
// searcher's pool names them by their place there, which tells when they were found.
type prober struct {
	s        *Searcher
	src      source
	filtered *filteredLists

	keyScores []float32 // of each list, and infinite once it has been read
	bounds    []float32 // a sample of those, ascending
	// skipped is the rows that were found or do not qualify, and listed those whose list has been read.
	skipped, listed bitset.Set
	roundStarts     []int // how many rows had been found before each round
	// listedIn gives, for a checked candidate by its place, the round that read its list. They count from 1.
	listedIn []uint8
}

func (p *prober) start(s *Searcher, src *source, candidates int) {
	base := s.view.Base
	p.s, p.src = s, *src
	p.filtered = s.view.Filters.get(s.ctx, base, s.req.Filter.Digest(), src.filter)
	p.keyScores = s.ranker.Scores(&base.Model.Codebook, p.filtered.lists, s.table)
	p.bounds = simd.Sized(p.bounds, min(listSample, len(p.keyScores)))
	for i := range p.bounds {
		p.bounds[i] = p.keyScores[i*len(p.keyScores)/len(p.bounds)]
	}
	slices.Sort(p.bounds)
	p.skipped = append(p.skipped[:0], p.filtered.failing...)
	src.dead.AddTo(p.skipped)
	p.listed = simd.Sized(p.listed, len(p.skipped))
	clear(p.listed)
	p.roundStarts, p.listedIn = p.roundStarts[:0], p.listedIn[:0]
	s.rows, s.scores = s.rows[:0], s.scores[:0]
	s.pool.Reset(candidates)
}

// read starts a round, with the lists whose keys score at most limit.
func (p *prober) read(limit float32) {
	s := p.s
	p.roundStarts = append(p.roundStarts, len(s.rows))
	for at := 0; at < len(p.keyScores); at += len(simd.Sequence) {
		scores := p.keyScores[at:min(at+len(simd.Sequence), len(p.keyScores))]
		s.ids = simd.AppendAtMost(s.ids[:0], simd.Sequence[:len(scores)], scores, limit)
		for _, list := range s.ids {
			scores[list] = noLimit
			first, end := p.filtered.lists.Rows(uint32(at) + list)
			rows := p.filtered.rows[first:end]
			for _, row := range rows {
				p.listed.Add(row)
			}
			p.visit(rows)
		}
	}
	p.score()
}

// expand finds the neighbours of the best n candidates, until all of those have been expanded.
func (p *prober) expand(n int) {
	s, base := p.s, p.s.view.Base
	for {
		s.ids = s.ids[:0]
		for i, e := range s.pool[:n] {
			if !e.Marked() {
				s.pool[i].Mark()
				s.ids = append(s.ids, base.NodeOf(s.rows[e.ID()]))
			}
		}
		if len(s.ids) == 0 {
			return
		}
		simd.Prefetch(base.Graph.Edges, base.Degree, s.ids)
		for _, node := range s.ids {
			p.visit(base.Graph.Neighbours(node))
		}
		p.score()
	}
}

// visit takes those of some distinct rows that qualify and are new.
func (p *prober) visit(rows []uint32) {
	found := slices.Grow(p.s.rows, len(rows))
	n := len(found)
	p.s.rows = found[:n+simd.Visit(p.skipped, rows, found[n:n+len(rows)])]
}

// score offers the pool the rows that have no score yet.
func (p *prober) score() {
	s := p.s
	scored, found := len(s.scores), len(s.rows)
	s.scores = slices.Grow(s.scores, found-scored)[:found]
	s.score(p.src.vectors, s.rows[scored:], s.scores[scored:])
	s.ids = simd.Sized(s.ids, found-scored)
	for i := range s.ids {
		s.ids[i] = uint32(scored + i)
	}
	s.pool.Merge(s.ids, s.scores[scored:])
	p.listedIn = append(p.listedIn, make([]uint8, found-scored)...)
}

// lateRounds is how many of the last rounds are the later half of a probe.
const lateRounds = 2

// estimateMissed estimates how many rows are as near as the best n candidates, and have not been found. It must be
// called after every round. It reports false until there have been enough to tell.
//
// The estimate is by mark and recapture. The lists of the later half are a sample of the near rows that owes
// nothing to the walk. Say that the walk had already found 12 of those, and that they led to 3 more: it misses
// about one for every four that it finds. If it has also found 20 in lists that are still unread, about 5 more
// lie there. Each count starts from one, so that where the walk finds nothing, the estimate is the number
// that the later half gave: lists ever farther out hold ever fewer.
func (p *prober) estimateMissed(n int) (estimate float64, known bool) {
	round := len(p.roundStarts)
	lastEarly := max(round-lateRounds, 0)
	late, recaptured, unread := 1.0, 1.0, 1.0
	for _, e := range p.s.pool[:n] {
		if e == simd.Vacant {
			break
		}
		place := int(e.ID())
		if p.listedIn[place] == 0 && p.listed.Has(p.s.rows[place]) {
			p.listedIn[place] = uint8(round)
		}
		switch listedIn := int(p.listedIn[place]); {
		case place >= p.roundStarts[lastEarly]:
			late++
		case listedIn == 0:
			unread++
		case listedIn > lastEarly:
			recaptured++
		}
	}
	return unread*late/recaptured - 1, p.roundStarts[lastEarly] >= n
}
