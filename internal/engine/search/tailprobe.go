package search

import (
	"math"

	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/tail"
	"github.com/cairn-search/cairn/kernels"
)

const (
	// A tail that holds all the hits may miss ownMisses of what the request allows by its keys, since cells and
	// sketches miss some more. Where it holds few, its misses cost little recall. It may then miss more, by as much
	// as adds addedMisses to the misses in all, and up to mostMisses times what the request allows.
	ownMisses, addedMisses, mostMisses = 0.45, 0.15, 4
	// A cell costs less than the rows that a key lets through, so it may cause one miss for this many of those.
	missesPerCellMiss = 2
	// Sketches get a share too. They are compared from sketchedFrom rows on, which pays for making the neighbours'.
	missesPerSketchMiss, sketchedFrom = 3, 64
	// Less effort takes caution out of a beam, of which a probe has little. So its misses grow slowly then.
	effortPerDoubling = 8
)

// probeTail returns the rows that qualify and have near keys, and that no earlier probe returned. Share is
// the share of the hits that the tail is taken to hold.
func (s *Searcher) probeTail(src *source, rank int, share float64) []uint32 {
	p, before := &s.probed, s.probed
	if before.rank <= 0 {
		before.cellLimit, before.keyLimit = -noLimit, -noLimit
	}
	if p.rank != rank {
		p.sample(s.walker.Candidates(), rank)
		p.cells, p.keys = s.keysOf(p.neighbours[:p.sampled])
	}
	misses := s.allowedMisses() * min(ownMisses+addedMisses/share, mostMisses)
	p.cellLimit, p.keyLimit = max(p.cells.limit(misses/missesPerCellMiss), before.cellLimit), max(p.keys.limit(misses), before.keyLimit)

	cells, codebook := s.view.Tail.Cells, &s.view.Base.Model.Codebook
	s.rows, s.ids = s.rows[:0], simd.AppendAtMost(s.ids[:0], simd.Sequence[:len(cells)], s.table, p.cellLimit)
	for _, word := range s.ids {
		cell := cells[word]
		s.scores = cell.Keys.AppendScores(s.scores[:0], codebook, s.table)
		if s.table[word] <= before.cellLimit {
			for i, score := range s.scores {
				if score <= before.keyLimit {
					s.scores[i] = noLimit
				}
			}
		}
		s.rows = simd.AppendAtMost(s.rows, cell.Rows, s.scores, p.keyLimit)
	}
	return src.qualifying(s.nearBySketch(s.rows))
}

// nearBySketch keeps the rows whose sketches are about as near to the query's as those of its neighbours in the
// snapshot. Rows that it drops are not looked at again, so it allows for no leniency.
func (s *Searcher) nearBySketch(rows []uint32) []uint32 {
	words := tail.SketchWords(s.encoder())
	if words == 0 || len(rows) < sketchedFrom {
		return rows
	}
	s.narrow = simd.Sized(s.narrow, len(s.point.Listed))
	simd.Narrow(s.narrow, s.point.Listed)
	s.sketches = tail.AppendSketch(s.sketches[:0], s.narrow)
	var differences tally
	for _, node := range s.probed.neighbours[:s.probed.sampled] {
		s.sketches = tail.AppendSketch(s.sketches[:words], s.view.Base.Vectors.Codes(&s.narrow, node))
		differences.add(float64(tail.Hamming(s.sketches[:words], s.sketches[words:])))
	}
	mean, deviation := differences.moments()
	// A count varies by about its square root, however alike the few that were seen. Half of that is added.
	limit := scoreSpread{mean, deviation + math.Sqrt(mean+1)/2}.limit(s.allowedMisses() / missesPerSketchMiss)
	return s.view.Tail.Within(rows, s.sketches[:words], int(limit))
}

func (s *Searcher) allowedMisses() float64 {
	return (1 - s.recall()) * math.Exp2(-max(s.req.Effort, s.req.Effort/effortPerDoubling))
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
