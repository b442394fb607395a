package search

import (
	"math"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/graph"
)

// A walk starts from a few seeds, and that is enough where the neighbours lie in one place. Those of a short query, or of
// a mean of rows, lie in several. Rows of the first place then fill the beam, and no edge may lead to the others. So a
// walk takes more seeds as it goes: from the sketches of the nearest cells, or without those from more inverted lists.

// minRandomSeeds is as many seeds as the inverted lists give.
const minRandomSeeds = 16

// firstSeeds returns the nodes to start from.
func (s *Searcher) firstSeeds(beam int) []uint32 {
	base := s.view.Base
	if s.req.RandomSeeds {
		return base.NodesAt(s.randomPlaces(min(max(beam, minRandomSeeds), base.Nodes)))
	}
	return base.NodesAt(s.ranker.Seeds(&base.Model.Codebook, base.Lists, s.table))
}

// randomPlaces picks one place in the lists from each of n runs, so that none repeats. A query always gets the same.
func (s *Searcher) randomPlaces(n int) []uint32 {
	s.ids = s.ids[:0]
	s.random.Seed(math.Float64bits(s.req.SquaredNorm), 0)
	for i := range n {
		low, high := i*s.view.Base.Nodes/n, (i+1)*s.view.Base.Nodes/n
		s.ids = append(s.ids, uint32(low)+uint32(s.random.Uint64()%uint64(high-low)))
	}
	return s.ids
}

// seed offers the walk some rows, but for those that are not in the graph.
func (s *Searcher) seed(nodes []uint32) {
	if s.view.Absent != nil {
		nodes = slices.DeleteFunc(nodes, s.view.Absent.Has)
	}
	s.walker.Seed(nodes)
}

// seeding is how far a walk has gone for more seeds.
type seeding struct {
	// lists is how many inverted lists have given one.
	lists int
	// scored is how many of the walk's distances were for such seeds.
	scored int
}

// headStart is how many distances a walk by beam computes before it gets more seeds. It has no reach to say that it
// needs them, and a shorter walk gains less than they cost.
const headStart = 2000

// reseed gives the walk the further seeds that it is due, and reports whether there were any.
func (s *Searcher) reseed(rank int) bool {
	if s.req.Expand != graph.Overlapped || s.req.RandomSeeds {
		return false
	}
	before := len(s.walker.Distances())
	walked, reach := before-s.seeding.scored, 0.0
	if s.byReach() {
		reach = s.reachFor(rank)
	} else {
		walked -= headStart
	}
	if len(s.view.Base.Cells) > 0 {
		s.seedFromCells(walked, max(rank, leastRank), reach)
	} else {
		s.seedFromLists(walked)
	}
	scored := len(s.walker.Distances()) - before
	s.seeding.scored += scored
	return scored > 0
}

const (
	// A cell is scanned if its word is within cellReach times the reach of the nearest word. The sketches that are scored
	// also stay between leastSketches and mostSketches for each distance of the walk, which costs about as much as 25 of them.
	// So a walk that turns out long gets more, and on a large snapshot the cost follows the walk and not the rows.
	cellReach                   = 4.0
	leastSketches, mostSketches = 16, 24
	// A row is a seed if its sketch is within seedDeviations of being a hit. Edges lead to most of the others.
	seedDeviations = 1.2
)

func (s *Searcher) seedFromCells(walked, rank int, reach float64) {
	if walked <= 0 {
		return
	}
	base, v := s.view.Base, &s.sketches
	v.prepare(s)
	inReach := v.nearestWord * float32(1+cellReach*reach)
	for s.Trace.Sketches < mostSketches*walked && s.ctx.Err() == nil {
		limit := inReach
		if s.Trace.Sketches < leastSketches*walked {
			limit = noLimit
		}
		word, ok := v.nextWord(limit)
		if !ok {
			return
		}
		v.scanWord(word, seedDeviations, func() float32 { return s.walker.At(rank) }, func(rows []uint32) {
			if base.Gone != nil {
				rows = slices.DeleteFunc(rows, func(row uint32) bool { return !base.IsLinked(row) })
			}
			s.seed(rows)
		})
	}
}

const (
	// walkedPerList is how many distances a walk computes for each list that gives it a seed.
	walkedPerList = 8
	// The lists are ranked again for no fewer than minWideSeeds, and only when listGrowth times as many are due.
	minWideSeeds, listGrowth = 12, 3
)

func (s *Searcher) seedFromLists(walked int) {
	if due, base := walked/walkedPerList, s.view.Base; due >= max(minWideSeeds, listGrowth*s.seeding.lists) {
		s.seeding.lists = due
		s.seed(base.NodesAt(s.ranker.WideSeeds(&base.Model.Codebook, base.Lists, s.table, due)))
	}
}
