package search

import (
	"math"

	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/sketch"
	"github.com/cairn-search/cairn/kernels"
)

const (
	// A tail that holds all the hits may miss ownMisses of what the request allows by its keys, since cells miss
	// some more. Where it holds few, its misses cost little recall. It may then miss more, by as much
	// as adds addedMisses to the misses in all, and up to mostMisses times what the request allows.
	ownMisses, addedMisses, mostMisses = 0.45, 0.15, 4
	// A cell costs less than the rows that a key lets through, so it may cause one miss for this many of those.
	// Sketches miss next to nothing, and leave the keys' share to the cells.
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
	v := &s.sieve
	v.aim(s)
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
	var cellScores, keyScores tally
	for _, node := range nodes {
		key, bias := base.KeyOf(node)
		cellScores.add(float64(s.table[key.Word(0)]))
		keyScores.add(float64(codebook.Score(s.table, key, bias)))
	}
	// A model fits the rows that it was trained on better than later ones, and far better if its words have learnt
	// whole documents. The keys of the tail's neighbours are then farther, by about the share that its errors are.
	worse := max(s.view.Tail.Fit.Error()/base.Fit().Error()-1, 0)
	spread := func(scores tally, stages int) scoreSpread {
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
