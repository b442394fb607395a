package build

import (
	"cmp"
	"slices"

	"github.com/cairn-search/cairn/internal/spill"
	"github.com/cairn-search/cairn/kernels"
)

// insertedPerBatch is how many new nodes must be in the graph for each one of the next batch. The nodes of a
// batch are linked at once, and cannot find each other. So even in a new cluster, each finds most of those
// before it, and later ones link back to it.
const insertedPerBatch = 4

// maxLinked bounds a batch, whose edges wait in the heap, to a few MiB.
const maxLinked = 8192

// insert links in the absent nodes from first on, in random order.
func (j *job) insert(first uint32, count int) error {
	order := spill.Make[uint32](j.arena, count)
	for i := range order {
		order[i] = first + uint32(i)
	}
	seeded(insertSeed).Shuffle(count, func(a, b int) { order[a], order[b] = order[b], order[a] })
	for done := 0; done < count; {
		batch := order[done:min(done+done/insertedPerBatch+1, done+maxLinked, count)]
		slices.Sort(batch) // near nodes then read the same memory
		if err := j.link(batch, first); err != nil {
			return err
		}
		done += len(batch)
	}
	return nil
}

// linkStep is how many nodes a goroutine takes at a time, where each takes a walk.
const linkStep = 16

// link gives some nodes new neighbours, and those an edge back. Nodes from firstNew on are in key order.
func (j *job) link(nodes []uint32, firstNew uint32) error {
	g := &j.data.Graph
	entry := uint32(0)
	for j.absent.Has(entry) {
		entry++
	}
	lists := make([][]uint32, len(nodes))
	err := eachWith(j, len(nodes), linkStep, j.newLinker, func(l *linker, i int) {
		// The lists of a new cluster start with nodes that are still absent, but one just before it is near too.
		before := nodes[i] - 1
		for nodes[i] > firstNew && before >= firstNew && j.absent.Has(before) {
			before--
		}
		if nodes[i] <= firstNew || before < firstNew {
			before = entry
		}
		lists[i] = slices.Clone(l.neighboursFor(nodes[i], before))
	})
	var back []uint64
	for i, node := range nodes {
		g.Set(node, lists[i])
		j.absent.Remove(node)
		for _, other := range lists[i] {
			back = append(back, uint64(other)<<32|uint64(node))
		}
	}
	return cmp.Or(err, j.addBackEdges(back))
}

// neighboursFor chooses a node's neighbours, by a walk from its inverted lists and one more node in the graph.
func (l *linker) neighboursFor(node, seed uint32) []uint32 {
	j, g := l.job, &l.job.data.Graph
	l.own = l.own[:0]
	if l.loadQuery(node) {
		l.own = append(l.own, l.listedSeeds()...)
	}
	if !slices.Contains(l.own, seed) {
		l.own = append(l.own, seed)
	}
	candidates := l.around(node, refineBeam+g.Degree, l.own...)
	if len(candidates) == 0 {
		return nil
	}
	// If it lies in a tight group, its nearest neighbour has the edges that lead out.
	links := l.prune(l.extend(node, candidates, l.neighboursBut(candidates[0].ID(), node)), j.linkDegree())
	if j.linkDegree() == g.Degree {
		return links
	}
	l.offered = append(l.offered[:0], l.all(l.largestProducts(node, links))...)
	return l.withDotEdges(node, links, l.offered)
}

// neighboursBut returns a node's neighbours that are in the graph, except for one.
func (l *linker) neighboursBut(node, except uint32) []uint32 {
	l.offered = l.offered[:0]
	for _, other := range l.job.data.Graph.Neighbours(node) {
		if other != except && !l.job.absent.Has(other) {
			l.offered = append(l.offered, other)
		}
	}
	return l.offered
}

// linkDegree is how many of a node's places are for neighbours in j.links.
func (j *job) linkDegree() int {
	if j.data.Model.Encoder.Geometry == kernels.Dot {
		return j.data.Degree - dotEdges
	}
	return j.data.Degree
}

// addBackEdges is addReverseEdges for a few edges, each with its end in the high 32 bits and its start in the low.
func (j *job) addBackEdges(edges []uint64) error {
	slices.Sort(edges)
	var runs []int // where the edges of each end begin
	for i, edge := range edges {
		if i == 0 || edge>>32 != edges[i-1]>>32 {
			runs = append(runs, i)
		}
	}
	runs = append(runs, len(edges))
	return eachWith(j, len(runs)-1, nodeStep, j.newLinker, func(l *linker, i int) {
		node := uint32(edges[runs[i]] >> 32)
		l.own = l.own[:0]
		for _, edge := range edges[runs[i]:runs[i+1]] {
			l.own = append(l.own, uint32(edge))
		}
		j.data.Graph.Set(node, l.withEdgesTo(node, l.own, j.linkDegree()))
	})
}
