package build

import (
	"cmp"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/graph"
	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/spill"
	"github.com/cairn-search/cairn/kernels"
)

const (
	// usualDegree fills two cache lines.
	usualDegree = 32
	// reverseDepth bounds the candidates of a node that very many others link to, in lists' worth.
	reverseDepth = 3
	// nodeStep is how many nodes a goroutine takes at a time.
	nodeStep = 128
	// refineBeam is how many more candidates than neighbours the refining pass looks at.
	refineBeam = 64
)

// buildGraph links the nodes that are not absent.
func (j *job) buildGraph(s *rowStats) error {
	j.links = j.data.Vectors
	if j.data.Model.Encoder.Geometry == kernels.Dot {
		if err := j.linkInverted(s.sample, s.longest, j.data.Nodes); err != nil {
			return err
		}
	}
	degree := cmp.Or(j.opts.Degree, usualDegree)
	lists, err := j.findNeighbours(degree, 0.37)
	if err != nil {
		return err
	}
	j.stage("pruning", 0.42)
	err = j.relink(degree, func(l *linker, node uint32) []uint32 {
		return l.choose(lists.list(node).Filled(), degree)
	})
	spill.Free(j.arena, lists.entries)
	if err != nil || j.opts.Raw {
		return err
	}
	if err := j.addReverseEdges(); err != nil {
		return err
	}
	j.stage("refining", 0.92)
	return j.refine()
}

// relink replaces the graph with one whose lists come from a function.
func (j *job) relink(degree int, neighbours func(l *linker, node uint32) []uint32) error {
	next, err := j.newGraph(degree, neighbours)
	j.setGraph(next)
	return err
}

// newGraph makes a graph from a function. That sees only the old graph, so the result does not depend on
// the order of the work.
func (j *job) newGraph(degree int, neighbours func(l *linker, node uint32) []uint32) (graph.Graph, error) {
	next := graph.Graph{Degree: degree, Edges: spill.Make[uint32](j.arena, j.data.Nodes*degree)}
	return next, eachWith(j, j.data.Nodes, nodeStep, j.newLinker, func(l *linker, i int) {
		if node := uint32(i); j.absent.Has(node) {
			next.Set(node, nil)
		} else {
			next.Set(node, neighbours(l, node))
		}
	})
}

// setGraph makes g the graph, and frees the one that it replaces.
func (j *job) setGraph(g graph.Graph) {
	if old := j.data.Graph.Edges; old != nil && &old[0] != &g.Edges[0] {
		spill.Free(j.arena, old)
	}
	j.data.Graph, j.data.Degree = g, g.Degree
}

// refine searches from each node, which finds neighbours that no leaf held, and prunes what it finds.
func (j *job) refine() error {
	degree := cmp.Or(j.opts.Degree, j.chooseDegree())
	return j.relinkAtEveryScale(degree, func(l *linker, node uint32) []simd.Entry { return l.around(node, refineBeam+degree) })
}

// The intrinsic dimensions from which longer lists save a walk more hops than they cost it.
const widerFromDimensions, widestFromDimensions = 26, 30

// chooseDegree gives more neighbours to rows that spread in many directions at once. In n dimensions,
// squared distance grows as rank to the power 2/n.
func (j *job) chooseDegree() int {
	dimensions := 2 / j.data.Spread
	if j.data.Metric == kernels.L1 {
		dimensions /= 2
	}
	switch {
	case j.data.Spread == 0 || dimensions < widerFromDimensions:
		return usualDegree
	case dimensions < widestFromDimensions:
		return usualDegree * 3 / 2
	}
	return usualDegree * 2
}

// addReverseEdges adds the reverse of each edge, and prunes the lists that this overfills.
func (j *job) addReverseEdges() error {
	g, nodes := &j.data.Graph, uint32(j.data.Nodes)
	// A counting sort of the edges by their ends. Counting at to+2 and filling at to+1 leaves starts[to] as the first.
	starts := spill.Make[int](j.arena, int(nodes)+2)
	defer spill.Free(j.arena, starts)
	for node := range nodes {
		for _, to := range g.Neighbours(node) {
			starts[to+2]++
		}
	}
	for node := range nodes {
		starts[node+2] += starts[node+1]
	}
	from := spill.Make[uint32](j.arena, starts[nodes+1])
	defer spill.Free(j.arena, from)
	for node := range nodes {
		for _, to := range g.Neighbours(node) {
			from[starts[to+1]] = node
			starts[to+1]++
		}
	}
	return eachWith(j, int(nodes), nodeStep, j.newLinker, func(l *linker, i int) {
		g.Set(uint32(i), l.withEdgesTo(uint32(i), from[starts[i]:starts[i+1]], g.Degree))
	})
}

// withEdgesTo returns a node's neighbours and some others, pruned if they overfill its list. The degree is how many
// of its places are for neighbours in j.links. Any others are for the largest inner products.
func (l *linker) withEdgesTo(node uint32, others []uint32, degree int) []uint32 {
	g := &l.job.data.Graph
	own := g.Neighbours(node)
	l.offered = append(l.offered[:0], own...)
	for _, other := range others {
		if !slices.Contains(own, other) {
			l.offered = append(l.offered, other)
		}
	}
	if len(l.offered) <= g.Degree {
		return l.offered
	}
	links := l.prune(l.extend(node, l.ranked(node, l.offered, reverseDepth*degree), own), degree)
	if degree == g.Degree {
		return links
	}
	return l.withDotEdges(node, links, l.offered)
}
