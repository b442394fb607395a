package build

import (
	"cmp"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/graph"
	"github.com/cairn-search/cairn/internal/simd"
	"github.com/cairn-search/cairn/kernels"
)

const (
	usualDegree = 32
	// dotEdges is how many edges each node gains under inner products.
	dotEdges = 16
)

func (j *job) buildGraph() error {
	degree := cmp.Or(j.opts.Degree, usualDegree)
	lists, err := j.findNeighbours(tune("KNN", degree), 0.17, 0.4)
	if err != nil {
		return err
	}
	j.stage("thinning", 0.45)
	err = j.relink(degree, func(l *linker, node uint32) []uint32 {
		if j.opts.Raw {
			return l.all(lists.list(node).Filled())
		}
		return l.thin(lists.list(node).Filled(), degree)
	})
	if free(&j.memory, lists.entries); err != nil || j.opts.Raw {
		return err
	}
	if err := j.addReverseEdges(); err != nil {
		return err
	}
	j.stage("refining", 0.75)
	for range tune("PASSES", 1) {
		if err := j.refine(); err != nil {
			return err
		}
	}
	j.stage("linking", 0.8)
	if j.data.Model.Encoder.Geometry == kernels.Dot {
		if err := j.addDotEdges(); err != nil {
			return err
		}
	}
	return j.connect()
}

// relink replaces the graph with one whose lists come from a function. That sees only the old graph,
// so the result does not depend on the order of the work.
func (j *job) relink(degree int, neighbours func(l *linker, node uint32) []uint32) error {
	next := graph.Graph{Degree: degree, Edges: allocate[uint32](&j.memory, j.data.Nodes*degree)}
	err := j.each(j.data.Nodes, 128, func() func(int) {
		l := j.newLinker()
		return func(node int) { next.Set(uint32(node), neighbours(l, uint32(node))) }
	})
	free(&j.memory, j.data.Graph.Edges)
	j.data.Graph, j.data.Degree = next, degree
	return err
}

// refine searches from each node, which finds neighbours that no leaf held, and thins what it finds.
func (j *job) refine() error {
	degree := cmp.Or(j.opts.Degree, tune("DEG", j.chooseDegree()))
	err := j.relink(degree, func(l *linker, node uint32) []uint32 {
		return l.thin(l.around(node, tune("RBEAM", 2*degree)), degree)
	})
	if err != nil {
		return err
	}
	return j.addReverseEdges()
}

// chooseDegree gives more room to data in which thinning drops few neighbours, as it does when the
// rows spread in many directions at once.
func (j *job) chooseDegree() int {
	l, kept := j.newLinker(), 0
	nodes := pick(j.data.Nodes, 256, 5)
	for _, node := range nodes {
		kept += len(l.thin(l.around(uint32(node), 96), 96))
	}
	debugf("kept %.1f", float64(kept)/float64(len(nodes)))
	if kept > 36*len(nodes) {
		return 48
	}
	return usualDegree
}

// addReverseEdges answers each edge with one back, and thins the lists that this overfills.
func (j *job) addReverseEdges() error {
	g, nodes := &j.data.Graph, uint32(j.data.Nodes)
	ends := allocate[int](&j.memory, int(nodes)+1)
	defer free(&j.memory, ends)
	for node := range nodes {
		for _, to := range g.Neighbours(node) {
			ends[to+1]++
		}
	}
	for node := range nodes {
		ends[node+1] += ends[node]
	}
	from := allocate[uint32](&j.memory, ends[nodes])
	defer free(&j.memory, from)
	debugf("forward degree %.1f", float64(len(from))/float64(nodes))
	for node := range nodes {
		for _, to := range g.Neighbours(node) {
			from[ends[to]] = node
			ends[to]++
		}
	}
	return j.each(int(nodes), 128, func() func(int) {
		l := j.newLinker()
		var both []uint32
		return func(i int) {
			node, start := uint32(i), 0
			if i > 0 {
				start = ends[i-1]
			}
			own := g.Neighbours(node)
			both = append(both[:0], own...)
			for _, other := range from[start:ends[i]] {
				if !slices.Contains(own, other) {
					both = append(both, other)
				}
			}
			if len(both) > g.Degree {
				g.Set(node, l.thin(l.ranked(node, both, 3*g.Degree), g.Degree))
			} else {
				g.Set(node, both)
			}
		}
	})
}

// addDotEdges links each node to the rows that have the largest inner product with it. Those are the
// answers to queries in its direction, and under L2 they may lie far from it and from each other.
func (j *job) addDotEdges() error {
	d := &j.data
	return j.relink(d.Degree+dotEdges, func(l *linker, node uint32) []uint32 {
		l.kept = append(l.kept[:0], d.Graph.Neighbours(node)...)
		v := l.reader.vector(int(node))
		if !d.Model.Encoder.Query(&l.point, v, kernels.SquaredNorm(v)) {
			return l.kept
		}
		l.table = d.Model.Codebook.Table(l.table, kernels.Dot, l.point.Codes)
		l.walker.Start(&d.Graph, &d.Vectors, kernels.Dot, &l.point, 2*dotEdges)
		l.walker.Hide(node)
		l.walker.Seed(l.kept)
		l.walker.Seed(l.ranker.Seeds(&d.Model.Codebook, d.Lists, l.table))
		room := len(l.kept) + dotEdges
		for _, e := range l.walker.Climb(graph.Effort{Beam: 2 * dotEdges}) {
			if len(l.kept) < room && !slices.Contains(l.kept, e.ID()) {
				l.kept = append(l.kept, e.ID())
			}
		}
		return l.kept
	})
}

// connect makes every node reachable from the first. Each node that is not gets an edge from the
// nearest that is, in place of an edge that nothing depends on.
func (j *job) connect() error {
	g, l := &j.data.Graph, j.newLinker()
	const unreached = simd.MaxRows
	parent := slices.Repeat([]uint32{unreached}, j.data.Nodes)
	order := make([]uint32, 0, j.data.Nodes)
	spread := func(node, from uint32) {
		at := len(order)
		parent[node], order = from, append(order, node)
		for ; at < len(order); at++ {
			for _, to := range g.Places(order[at]) {
				if parent[to] == unreached {
					parent[to], order = order[at], append(order, to)
				}
			}
		}
	}
	link := func(from, to uint32) bool {
		places := g.Places(from)
		at := len(g.Neighbours(from))
		if at == len(places) {
			for at--; at >= 0 && parent[places[at]] == from; {
				at--
			}
		}
		if at < 0 || parent[from] == unreached {
			return false
		}
		places[at] = to
		spread(to, from)
		return true
	}
	spread(0, 0)
	debugf("unreached %d", j.data.Nodes-len(order))
	for node := range uint32(j.data.Nodes) {
		if parent[node] != unreached {
			continue
		}
		if err := j.ctx.Err(); err != nil {
			return err
		}
		// Every node before this one is reached by now, and the last of them is near in key order.
		near := l.around(node, g.Degree, node-1)
		if !slices.ContainsFunc(near, func(e simd.Entry) bool { return parent[e.ID()] != unreached && link(e.ID(), node) }) {
			link(order[len(order)-1], node) // nothing depends on the node reached last
		}
	}
	return nil
}
