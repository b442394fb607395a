// Package graph is the neighbour graph and the hill-climbing walk over it.
package graph

import (
	"slices"

	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/internal/simd"
	"github.com/cairn-search/cairn/kernels"
)

// Graph gives every node Degree places for neighbours. A node fills its spare places with itself, which
// a walk has always seen, so no list needs a length.
type Graph struct {
	Degree int
	Edges  []uint32
}

// Nodes counts the nodes.
func (g *Graph) Nodes() int { return len(g.Edges) / g.Degree }

// Places returns all of a node's places.
func (g *Graph) Places(node uint32) []uint32 { return g.Edges[int(node)*g.Degree:][:g.Degree] }

// Neighbours returns a node's places that are in use.
func (g *Graph) Neighbours(node uint32) []uint32 {
	places := g.Places(node)
	if n := slices.Index(places, node); n >= 0 {
		return places[:n]
	}
	return places
}

// Set replaces a node's neighbours.
func (g *Graph) Set(node uint32, neighbours []uint32) {
	places := g.Places(node)
	for i := copy(places, neighbours); i < len(places); i++ {
		places[i] = node
	}
}

// Walker climbs a graph towards one point at a time. It is for one goroutine.
type Walker struct {
	graph   *Graph
	vectors *space.Vectors
	metric  kernels.Metric
	point   *space.Point

	pool simd.Pool // a marked entry has been expanded
	seen simd.Bits
	// The log of nodes seen. Those before hidden are left out, and those before scored have a distance.
	ids            []uint32
	dists          []float32
	hidden, scored int
	picked         []uint32
}

// Start begins a walk that keeps beam candidates.
func (w *Walker) Start(g *Graph, v *space.Vectors, m kernels.Metric, p *space.Point, beam int) {
	if len(w.ids) > len(w.seen)/16 {
		clear(w.seen)
	} else {
		for _, id := range w.ids {
			w.seen[id/32] = 0
		}
	}
	if len(w.seen)*32*g.Degree < len(g.Edges) {
		w.seen = simd.NewBits(g.Nodes())
	}
	w.graph, w.vectors, w.metric, w.point = g, v, m, p
	w.ids, w.hidden, w.scored = w.ids[:0], 0, 0
	w.pool.Reset(beam)
}

// Hide makes the walk behave as if a node were not in the graph. It comes before Seed.
func (w *Walker) Hide(node uint32) {
	w.visit([]uint32{node})
	w.hidden, w.scored = len(w.ids), len(w.ids)
}

// Seed offers nodes to start from.
func (w *Walker) Seed(nodes []uint32) {
	w.visit(nodes)
	w.score(len(w.ids))
}

func (w *Walker) visit(nodes []uint32) {
	n := len(w.ids)
	if n+len(nodes) > cap(w.ids) {
		w.ids = slices.Grow(w.ids, n+len(nodes))
		w.dists = append(w.dists, make([]float32, cap(w.ids)-len(w.dists))...)
	}
	w.ids = w.ids[:n+w.seen.Visit(nodes, w.ids[n:n+len(nodes)])]
}

// score offers the log up to end to the pool, and returns the first place that changed.
func (w *Walker) score(end int) int {
	if w.scored == end {
		return len(w.pool)
	}
	ids, dists := w.ids[w.scored:end], w.dists[w.scored:end]
	w.scored = end
	w.vectors.Score(w.metric, w.point, ids, dists)
	return w.pool.Merge(ids, dists)
}

// Climb expands candidates until the best beam of them are all expanded, and returns the candidates,
// nearest first. They last until the next Start. A later Climb with a wider beam carries on.
//
// Each round expands the best expand candidates not yet expanded. With expand zero it takes one, but
// scores that one's neighbours a round late, so that they arrive from memory in the meantime.
func (w *Walker) Climb(beam, expand int) []simd.Entry {
	if beam > len(w.pool) {
		w.widen(beam)
	}
	overlap := expand == 0
	for next := 0; ; {
		pending := len(w.ids)
		next = w.pick(next, beam, max(expand, 1))
		if len(w.picked) == 0 && pending == w.scored {
			return w.pool.Filled()
		}
		for _, node := range w.picked {
			w.visit(w.graph.Places(node))
		}
		if overlap {
			w.vectors.Prefetch(w.ids[pending:])
			w.prefetchNext(next, beam)
		} else {
			pending = len(w.ids)
		}
		next = min(next, w.score(pending))
	}
}

// pick marks up to n unexpanded candidates from the given place on, and returns the place after them.
func (w *Walker) pick(from, beam, n int) int {
	w.picked = w.picked[:0]
	for pool := w.pool[:beam]; from < len(pool) && len(w.picked) < n; from++ {
		if e := pool[from]; !e.Marked() {
			pool[from] = e | 1
			w.picked = append(w.picked, e.ID())
		}
	}
	return from
}

// prefetchNext asks for the edges of the candidate that is likely to be expanded next.
func (w *Walker) prefetchNext(from, beam int) {
	for _, e := range w.pool[min(from, beam):beam] {
		if !e.Marked() {
			simd.Prefetch(w.graph.Edges, w.graph.Degree, []uint32{e.ID()})
			return
		}
	}
}

// widen takes back from the log the candidates that the smaller pool dropped.
func (w *Walker) widen(beam int) {
	w.picked = w.picked[:0]
	for _, e := range w.pool.Filled() {
		if e.Marked() {
			w.picked = append(w.picked, e.ID())
		}
	}
	slices.Sort(w.picked)
	w.pool.Reset(beam)
	w.pool.Merge(w.ids[w.hidden:w.scored], w.dists[w.hidden:w.scored])
	for i, e := range w.pool.Filled() {
		if _, expanded := slices.BinarySearch(w.picked, e.ID()); expanded {
			w.pool[i] |= 1
		}
	}
}

// Scored counts the distances that the walk has computed.
func (w *Walker) Scored() int { return w.scored - w.hidden }
