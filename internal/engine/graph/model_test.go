package graph

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/kernels"
)

// landscapeMetric makes a vector of one dimension its own distance from zero.
const landscapeMetric = kernels.L1

// landscape is a random graph and a query. Each node's distance from the query is a different whole
// number, so that neither ties nor rounding can excuse a difference between two searches.
type landscape struct {
	graph   Graph
	vectors space.Vectors
	query   space.Point
	dists   []float32
}

// newLandscape gives each node from none to degree neighbours.
func newLandscape(rng *rand.Rand, nodes, degree int) *landscape {
	l := &landscape{graph: Graph{Degree: degree, Edges: make([]uint32, nodes*degree)}}
	for node, height := range rng.Perm(nodes) {
		l.dists = append(l.dists, float32(height))
		var neighbours []uint32
		for range rng.IntN(2 * degree) {
			if to := uint32(rng.IntN(nodes)); int(to) != node && !slices.Contains(neighbours, to) {
				neighbours = append(neighbours, to)
			}
		}
		l.graph.Set(uint32(node), neighbours)
	}
	l.vectors = space.Vectors{Float: true, Width: 1, Data: section.Bytes(l.dists)}
	l.query.Floats = []float32{0}
	return l
}

// start begins a walk, and the model of it.
func (l *landscape) start(w *Walker, beam int, hidden, seeds []uint32) *bestFirst {
	model := &bestFirst{landscape: l, hidden: hidden, expanded: map[uint32]bool{}}
	w.Start(&l.graph, &l.vectors, landscapeMetric, &l.query, beam)
	for _, node := range hidden {
		w.Hide(node)
	}
	w.Seed(seeds)
	model.see(seeds)
	return model
}

// bestFirst is the textbook search, which forgets nothing.
type bestFirst struct {
	*landscape
	hidden   []uint32
	expanded map[uint32]bool // has every node that was seen
}

func (b *bestFirst) see(nodes []uint32) {
	for _, node := range nodes {
		if !b.expanded[node] && !slices.Contains(b.hidden, node) {
			b.expanded[node] = false
		}
	}
}

func (b *bestFirst) nearest(n int) []uint32 {
	seen := slices.SortedFunc(maps.Keys(b.expanded), func(x, y uint32) int { return cmp.Compare(b.dists[x], b.dists[y]) })
	return seen[:min(n, len(seen))]
}

// climb expands the nearest candidates, perRound at a time, until none of the first beam is left.
func (b *bestFirst) climb(beam, perRound int) []uint32 {
	for {
		waiting := slices.DeleteFunc(b.nearest(beam), func(node uint32) bool { return b.expanded[node] })
		if len(waiting) == 0 {
			return b.nearest(beam)
		}
		for _, node := range waiting[:min(perRound, len(waiting))] {
			b.expanded[node] = true
			b.see(b.graph.Neighbours(node))
		}
	}
}

// reachable returns every node that a path from the seeds leads to, nearest first.
func (b *bestFirst) reachable() []uint32 { return b.climb(len(b.dists), len(b.dists)) }

// firstNodes returns the nodes of the first n candidates.
func firstNodes(candidates []simd.Entry, n int) (nodes []uint32) {
	for _, e := range candidates[:min(n, len(candidates))] {
		nodes = append(nodes, e.ID())
	}
	return nodes
}
