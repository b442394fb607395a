package graph

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/simd/simdtest"
)

// eachLandscape runs a check on graphs of many sizes, on each tier. They share one Walker, so that
// whatever a walk leaves behind shows in the next.
func eachLandscape(t *testing.T, check func(t *testing.T, rng *rand.Rand, l *landscape, w *Walker)) {
	simdtest.EachTier(t, func(t *testing.T) {
		rng := rand.New(rand.NewPCG(1, 2))
		w := new(Walker)
		for range 60 {
			// A small graph of high degree is seen whole, and a large one of low degree hardly at all.
			nodes := []int{8, 70, 300, 5000}[rng.IntN(4)]
			degree := []int{1, 4, 16, 70}[rng.IntN(4)]
			if nodes > 300 {
				degree = 1
			}
			check(t, rng, newLandscape(rng, nodes, degree), w)
		}
	})
}

func someNodes(rng *rand.Rand, l *landscape, n int) (nodes []uint32) {
	for _, node := range rng.Perm(len(l.dists))[:n] {
		nodes = append(nodes, uint32(node))
	}
	return nodes
}

func TestWalkIsBestFirstSearch(t *testing.T) {
	eachLandscape(t, func(t *testing.T, rng *rand.Rand, l *landscape, w *Walker) {
		e := Limits{Beam: 1 + rng.IntN(30), Expand: 1 + rng.IntN(4)}
		model := l.start(w, e.Beam+rng.IntN(10), nil, someNodes(rng, l, 3))
		found := w.Climb(e)
		want := model.climb(e.Beam, e.Expand)
		if got := firstNodes(found, e.Beam); !slices.Equal(got, want) {
			t.Fatalf("%+v found %v, want %v", e, got, want)
		}
		for _, candidate := range found {
			if candidate.Dist() != l.dists[candidate.ID()] {
				t.Fatalf("node %d is at %g, want %g", candidate.ID(), candidate.Dist(), l.dists[candidate.ID()])
			}
		}
	})
}

// This expands one candidate a round. A widened walk may expand again a node that its pool had dropped,
// which finds nothing new, but would change which others share a round.
func TestWideningCarriesOn(t *testing.T) {
	eachLandscape(t, func(t *testing.T, rng *rand.Rand, l *landscape, w *Walker) {
		model := l.start(w, 1, someNodes(rng, l, 2), someNodes(rng, l, 3))
		for _, beam := range []int{1, 3, 9, 40} {
			got := firstNodes(w.Climb(Limits{Beam: beam, Expand: 1}), beam)
			if want := model.climb(beam, 1); !slices.Equal(got, want) {
				t.Fatalf("widened to %d, the walk found %v, want %v", beam, got, want)
			}
		}
	})
}

// Overlapped rounds expand nodes in an order of their own, but must end where best-first search can:
// with no edge from the beam to a nearer node outside it.
func TestOverlappedWalkLeavesNoNearerNeighbour(t *testing.T) {
	eachLandscape(t, func(t *testing.T, rng *rand.Rand, l *landscape, w *Walker) {
		seeds := someNodes(rng, l, 3)
		l.start(w, 1, nil, seeds)
		for _, beam := range []int{1, 5, 22} {
			got := firstNodes(w.Climb(Limits{Beam: beam}), beam)
			model := &bestFirst{landscape: l, expanded: map[uint32]bool{}}
			model.see(seeds)
			model.see(got)
			for _, node := range got {
				model.see(l.graph.Neighbours(node))
			}
			if want := model.nearest(beam); !slices.Equal(got, want) {
				t.Fatalf("beam %d ended at %v, one step from %v", beam, got, want)
			}
		}
	})
}

func TestHiddenNodesAreNeitherFoundNorCrossed(t *testing.T) {
	eachLandscape(t, func(t *testing.T, rng *rand.Rand, l *landscape, w *Walker) {
		seeds := someNodes(rng, l, 3)
		hidden := append(someNodes(rng, l, len(l.dists)/4), seeds[0])
		all := len(l.dists)
		model := l.start(w, all, hidden, seeds)
		got := firstNodes(w.Climb(Limits{Beam: all}), all)
		if want := model.reachable(); !slices.Equal(got, want) {
			t.Fatalf("found %v, want %v", got, want)
		}
	})
}

func TestExhaustedMeansThatNothingIsLeftToFind(t *testing.T) {
	eachLandscape(t, func(t *testing.T, rng *rand.Rand, l *landscape, w *Walker) {
		reachable := l.start(w, 1+rng.IntN(40), nil, someNodes(rng, l, 2)).reachable()
		for _, beam := range []int{1, (len(reachable) + 1) / 2, len(reachable) + 1} {
			found := w.Climb(Limits{Beam: beam, Expand: rng.IntN(2)})
			if w.Exhausted() && !slices.Equal(firstNodes(found, len(found)), reachable) {
				t.Fatalf("beam %d is exhausted with %d of %d nodes", beam, len(found), len(reachable))
			}
		}
		if !w.Exhausted() {
			t.Fatalf("a beam with room for all %d nodes is not exhausted", len(reachable))
		}
	})
}

func TestSecondWalkAllocatesNothing(t *testing.T) {
	l := newLandscape(rand.New(rand.NewPCG(3, 4)), 500, 8)
	w := new(Walker)
	seeds := []uint32{1, 2, 3}
	var found []simd.Entry
	allocations := testing.AllocsPerRun(3, func() {
		w.Start(&l.graph, &l.vectors, landscapeMetric, &l.query, 8)
		w.Seed(seeds)
		w.Climb(Limits{Beam: 8})
		found = w.Climb(Limits{Beam: 32})
	})
	if allocations != 0 || len(found) != 32 {
		t.Errorf("found %d nodes with %g allocations, want 32 with none", len(found), allocations)
	}
}
