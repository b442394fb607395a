// Package graph is the neighbour graph and the hill-climbing walk over it.
package graph

import (
	"context"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/kernels"
)

// Graph gives every node Degree places for neighbours. A node fills its spare places with itself, which
// a walk has always seen, so no list needs a length.
type Graph struct {
	Degree int
	Edges  []uint32
}

// Len counts the nodes.
func (g *Graph) Len() int { return len(g.Edges) / g.Degree }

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
	// Cancelled says that a climb since Start was cut short by its context.
	Cancelled bool

	graph   *Graph
	vectors *space.Vectors
	metric  kernels.Metric
	point   *space.Point

	pool simd.Pool // a marked entry has been expanded
	seen bitset.Set
	// The log of nodes seen. Those before hidden are left out, and those before scored have a distance.
	ids            []uint32
	dists          []float32
	hidden, scored int
	picked         []uint32
	dropped        []float32
}

// wordsPerStore is how many words of the seen set can be cleared in bulk in the time that it takes to clear
// one by its node.
const wordsPerStore = 8

// Start begins a walk that keeps beam candidates.
func (w *Walker) Start(g *Graph, v *space.Vectors, m kernels.Metric, p *space.Point, beam int) {
	if len(w.ids) > len(w.seen)/wordsPerStore {
		clear(w.seen)
	} else {
		for _, id := range w.ids {
			w.seen[id/64] = 0
		}
	}
	if len(w.seen)*64*g.Degree < len(g.Edges) {
		w.seen = bitset.New(len(g.Edges) / g.Degree)
	}
	w.graph, w.vectors, w.metric, w.point = g, v, m, p
	w.ids = w.ids[:0]
	w.hidden, w.scored, w.Cancelled = 0, 0, false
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
	w.ids = w.ids[:n+simd.Visit(w.seen, nodes, w.ids[n:n+len(nodes)])]
}

// score offers the log up to end to the pool, and prefetches the rest. It returns the first place that changed.
func (w *Walker) score(end int) int {
	if w.scored == len(w.ids) {
		return len(w.pool)
	}
	ids, dists := w.ids[w.scored:], w.dists[w.scored:end]
	w.scored = end
	w.vectors.Score(w.metric, w.point, ids, dists)
	first := w.pool.Merge(ids[:len(dists)], dists)
	// The kernel's requests came thick, and the processor dropped some. By now it has room for those.
	w.vectors.Prefetch(ids[len(dists):])
	return first
}

// Overlapped is the Limits.Expand of the fastest climb, which takes one candidate a round and starts each
// round before the last has ended.
const Overlapped = 0

// Limits say how far a climb goes.
type Limits struct {
	// Beam is how many of the best candidates must be expanded.
	Beam int
	// Expand is how many of them each round expands, or Overlapped.
	Expand int
	// With overlapped rounds and a Rank, a candidate is not expanded if it lies beyond Factor times the distance
	// at that rank, plus Margin. That ends the walk early when the answer stands out from its surroundings.
	Rank           int
	Factor, Margin float32
	// Context, if set, cuts the climb short when it ends.
	Context context.Context
}

// Bound returns the distance beyond which a climb expands no candidate, as they stand now.
func (w *Walker) Bound(l *Limits) float32 {
	if l.Rank == 0 {
		return simd.Vacant.Dist()
	}
	return l.Factor*w.At(l.Rank) + l.Margin
}

// At returns the distance of the candidate at a rank, or of the last that there is room for.
func (w *Walker) At(rank int) float32 { return w.pool[min(rank, len(w.pool))-1].Dist() }

// Distances returns all those that the walk has computed.
func (w *Walker) Distances() []float32 { return w.dists[w.hidden:w.scored] }

// checkEvery is how many rounds pass between looks at a climb's context. Most climbs end before the first.
const checkEvery = 256

func (w *Walker) goesOn(l *Limits, round int) bool {
	if round%checkEvery == 0 && l.Context != nil && l.Context.Err() != nil {
		w.Cancelled = true
	}
	return !w.Cancelled
}

// Climb returns the candidates, nearest first. They last until the next Start. A later Climb with wider
// limits carries on.
func (w *Walker) Climb(l Limits) []simd.Entry {
	if l.Beam > len(w.pool) {
		w.widen(l.Beam)
	}
	if l.Expand == Overlapped {
		w.overlap(l)
		return w.pool.Filled()
	}
	for next, round := 0, 1; ; round++ {
		next = w.pick(next, l.Beam, l.Expand)
		if len(w.picked) == 0 || !w.goesOn(&l, round) {
			return w.pool.Filled()
		}
		for _, node := range w.picked {
			w.visit(w.graph.Places(node))
		}
		next = min(next, w.score(len(w.ids)))
	}
}

// overlap keeps three candidates in hand, so that it seldom waits for memory: while one's edges are
// fetched, and then another's neighbours, it scores the neighbours of a third.
func (w *Walker) overlap(l Limits) {
	var picked [1]uint32
	pool, waiting := w.pool[:l.Beam], false
	for next, round := 0, 1; w.goesOn(&l, round); round++ {
		pending := len(w.ids)
		if waiting {
			w.visit(w.graph.Places(picked[0]))
		}
		for next < len(pool) && pool[next].Marked() {
			next++
		}
		waiting = next < len(pool) && (next < l.Rank || pool[next].Dist() <= w.Bound(&l))
		if waiting {
			pool[next].Mark()
			picked[0] = pool[next].ID()
			simd.Prefetch(w.graph.Edges, w.graph.Degree, picked[:])
		} else if w.scored == len(w.ids) {
			return
		}
		next = min(next, w.score(pending))
	}
}

// Candidates returns what the last climb did.
func (w *Walker) Candidates() []simd.Entry { return w.pool.Filled() }

// Exhausted reports whether the last climb expanded every node that it could reach.
func (w *Walker) Exhausted() bool {
	return w.pool[len(w.pool)-1] == simd.Vacant && !slices.ContainsFunc(w.pool, func(e simd.Entry) bool { return !e.Marked() })
}

// pick marks up to n unexpanded candidates from the given place on, and returns the place after them.
func (w *Walker) pick(from, beam, n int) int {
	w.picked = w.picked[:0]
	for pool := w.pool[:beam]; from < len(pool) && len(w.picked) < n; from++ {
		if e := pool[from]; !e.Marked() {
			pool[from].Mark()
			w.picked = append(w.picked, e.ID())
		}
	}
	return from
}

// widen takes back from the log the candidates that the smaller pool dropped. None of them is nearer than its last.
func (w *Walker) widen(beam int) {
	kept := len(w.pool)
	last := w.pool[kept-1].Dist()
	w.pool.Grow(beam)
	dists := w.Distances()
	w.picked, w.dropped = simd.Sized(w.picked, len(dists)), simd.Sized(w.dropped, len(dists))
	n := 0
	for i, id := range w.ids[w.hidden:w.scored] {
		w.picked[n], w.dropped[n] = id, dists[i]
		switch e := simd.NewEntry(dists[i], id); {
		case e.Dist() > last:
			n++
		case e.Dist() == last && !w.pool.Has(e):
			w.pool.Merge(w.picked[n:n+1], w.dropped[n:n+1])
		}
	}
	w.pool[kept:].Merge(w.picked[:n], w.dropped[:n])
}
