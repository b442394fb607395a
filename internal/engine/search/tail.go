package search

import (
	"math"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/sketch"
	"github.com/cairn-search/cairn/kernels"
)

// The tail is probed after the walk, which shows how far to go. The keys of the query's neighbours in the snapshot
// lie some way from the query, and those of its neighbours in the tail are more draws of the same kind. So the
// probe reads the rows whose keys score up to a margin beyond those. That suits itself to a hard query, whose
// neighbours have far keys, and reads all of a tail that crowds around the query.

// probeTailFrom is the number of rows below which scanning their codes is quicker than ranking keys.
const probeTailFrom = 512

// tailProbe is how far a search has probed the tail. It is zero before the first probe.
type tailProbe struct {
	rank int // the probe looked for rows as near as the snapshot's row at this rank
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
	// probeTolerance saves a second probe when the rank has grown by no more than one part in this many.
	probeTolerance = 4
	// crowdedShare is the least share of the hits that can show the tail to crowd around a query. Chance alone
	// seldom gives a small tail as many.
	crowdedShare = 0.25
)

// searchTail searches the tail's lists for rows as near as the snapshot's first rank rows.
func (s *Searcher) searchTail(base, src *source, rank int) error {
	if rank == unknownRank || !s.probesTail(src) {
		return s.scanCodes(src, slices.DeleteFunc(s.matching(src), s.view.Tail.IsHighError.Has))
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

const (
	// These are multiples of the share of neighbours that the request may miss. A probe may miss ownMisses of that
	// among the tail's rows. If the tail holds few of the hits, its misses cost little recall, so it may miss more:
	// as many as add addedMisses over all the hits, up to mostMisses.
	ownMisses, addedMisses, mostMisses = 0.45, 0.15, 4
	// A row is missed if its cell is skipped, or else by its key. Scoring a cell's keys is cheap, so cells may cause
	// only one miss for every missesPerCellMiss that keys do. Sketches miss next to nothing, so there cells may cause all.
	missesPerCellMiss = 2
)

// probeTail returns the rows that qualify and seem near, and that no earlier probe returned. Share is
// the share of the hits that the tail is taken to hold.
func (s *Searcher) probeTail(src *source, rank int, share float64) []uint32 {
	p := &s.probed
	if p.rank <= 0 {
		s.taken = simd.Sized(s.taken, bitset.Words(src.len))
		clear(s.taken)
	}
	if p.rank != rank {
		p.sample(s.walker.Candidates(), rank)
		p.cells, p.keys = s.keysOf(p.neighbours[:p.sampled])
	}
	misses := s.allowedMisses() * min(ownMisses+addedMisses/share, mostMisses)
	if s.rows = s.rows[:0]; sketch.Suits(s.encoder()) {
		s.readBySketch(misses)
	} else {
		s.readByKey(misses)
	}
	s.ids = simd.Sized(s.ids, len(s.rows))
	s.rows = append(s.rows[:0], s.ids[:simd.Visit(s.taken, s.rows, s.ids)]...)
	return src.qualifying(s.rows)
}

func (s *Searcher) readByKey(misses float64) {
	limit := s.probed.keys.limit(misses)
	s.ids = simd.AppendAtMost(s.ids[:0], simd.Sequence[:len(s.view.Tail.Cells)], s.table, s.probed.cells.limit(misses/missesPerCellMiss))
	for _, word := range s.ids {
		cell := s.view.Tail.Cells[word]
		s.scores = cell.Keys.AppendScores(s.scores[:0], &s.view.Base.Model.Codebook, s.table)
		s.rows = simd.AppendAtMost(s.rows, cell.Rows, s.scores, limit)
	}
}

// readBySketch reads the rows that may be worth measuring. Until that is known, it goes as far as the walk did.
func (s *Searcher) readBySketch(misses float64) {
	bound := float32(s.worthMeasuring(s.tailCertainty()))
	if pool := s.walker.Candidates(); bound == noLimit {
		bound = pool[len(pool)-1].Dist()
	}
	v := &s.sketches
	v.prepare(s)
	// The cells that gave the walk seeds are read too. They may hold a group of new rows that no neighbour is near.
	limit := s.probed.cells.limit(misses)
	for word, score := range s.table[:len(v.words)] {
		if score <= limit || v.unread[word] == noLimit {
			s.rows = v.appendNear(s.rows, s.view.Tail, word, bound)
		}
	}
}

// scoreSpread sums up some scores of keys, or of first words.
type scoreSpread struct{ mean, scale float64 }

// The share of the neighbours that score more than some scales above the mean falls exponentially. These two
// numbers fit it, to within about a fifth of the misses, for image features, word vectors and sentences alike.
const scalesPerLog, scalesAtAll = 0.58, -0.42

// limit returns the score beyond which a share of the neighbours lies. It is never below the mean.
func (s scoreSpread) limit(misses float64) float32 {
	return float32(min(s.mean+s.scale*max(scalesAtAll-scalesPerLog*math.Log(misses), 0), math.MaxFloat32))
}

const (
	// keysSampled is how many neighbours' keys are looked up. More would each cost a few cache misses.
	keysSampled = 10
	// So few keys may be much alike by chance, or all be one. So the scale is their standard deviation plus
	// a share of their distance from the query. Inner products have no origin to measure that from, and go by
	// a multiple of how much the keys beat the mean key.
	shareOfDistance, distancePerLead = 0.1, 3
)

// sample picks neighbours evenly from the walk's nearest rank candidates, whether or not they qualify.
func (p *tailProbe) sample(pool []simd.Entry, rank int) {
	among := min(max(rank, keysSampled), len(pool))
	p.rank, p.sampled = rank, min(keysSampled, among)
	for i := range p.sampled {
		p.neighbours[i] = pool[i*among/p.sampled].ID()
	}
}

// keysOf sums up how the first words and the keys of some nodes score.
func (s *Searcher) keysOf(nodes []uint32) (cells, keys scoreSpread) {
	base := s.view.Base
	codebook := &base.Model.Codebook
	var cellScores, keyScores runningStats
	for _, node := range nodes {
		key, bias := base.KeyOf(node)
		cellScores.add(float64(s.table[key.Word(0)]))
		keyScores.add(float64(codebook.Score(s.table, key, bias)))
	}
	// A model fits the rows that it was trained on better than later ones, and far better if its words have learnt
	// whole documents. The keys of the tail's neighbours are then farther, by about the share that its errors are.
	worse := max(s.view.Tail.Fit.Error()/base.Fit().Error()-1, 0)
	spread := func(scores runningStats, stages int) scoreSpread {
		mean, deviation := scores.moments()
		distance := s.keyDistance(mean, stages)
		return scoreSpread{mean + worse*distance, deviation + shareOfDistance*distance}
	}
	return spread(cellScores, 1), spread(keyScores, len(codebook.Sizes))
}

// keyDistance returns how far from the query the first stages of a key are, given their score.
func (s *Searcher) keyDistance(score float64, stages int) float64 {
	if s.encoder().Geometry != kernels.Dot {
		return max(score-float64(stages-1)*float64(rvq.SquaredNorm(s.point.Listed)), 0)
	}
	codebook, meanKey := &s.view.Base.Model.Codebook, 0.0
	for stage, size := range codebook.Sizes[:stages] {
		for _, word := range s.table[codebook.Start(stage):][:size] {
			meanKey += float64(word) / float64(size)
		}
	}
	return distancePerLead * math.Abs(meanKey-score)
}
