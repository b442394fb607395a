package build

import (
	"slices"

	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/spill"
	"github.com/cairn-search/cairn/kernels"
)

// finishGraph adds the edges that a search needs beyond those between neighbours.
func (j *job) finishGraph() error {
	if j.opts.Raw {
		return nil
	}
	if j.data.Model.Encoder.Geometry == kernels.Dot {
		if err := j.addDotEdges(); err != nil {
			return err
		}
	}
	return j.connect()
}

// linkIn adds the left-out nodes to the graph, one at a time.
func (j *job) linkIn(queries []trial) {
	g, l := &j.data.Graph, j.newLinker()
	clear(j.absent)
	for _, q := range queries {
		nearest := j.data.NodeOf(q.truth[0].Row)
		candidates := l.around(q.node, 2*g.Degree, nearest)
		if !j.opts.Raw {
			// If it lies in a tight group, its nearest neighbour has the edges that lead out.
			candidates = l.extend(q.node, candidates, l.neighboursBut(nearest, q.node))
		}
		g.Set(q.node, l.choose(candidates, g.Degree))
		for _, other := range g.Neighbours(q.node) {
			own := g.Neighbours(other)
			if len(own) < g.Degree {
				g.Places(other)[len(own)] = q.node
				continue
			}
			// The farthest makes room, unless it is one of the few that lead out of a group.
			ranked := l.ranked(other, append(slices.Clone(own), q.node), g.Degree+1)
			end := l.scaleEnd(ranked)
			g.Set(other, l.all(slices.Delete(ranked, end-1, end)))
		}
	}
}

// connect makes every node reachable from the first. Each node that is not gets an edge from the
// nearest that is, in place of an edge that nothing depends on.
func (j *job) connect() error {
	g, l := &j.data.Graph, j.newLinker()
	const unreached = simd.MaxRows
	parent, order := spill.Make[uint32](j.arena, g.Len()), spill.Make[uint32](j.arena, g.Len())[:0]
	defer spill.Free(j.arena, parent)
	defer spill.Free(j.arena, order)
	for node := range parent {
		parent[node] = unreached
	}
	reach := func(node, from uint32) {
		at := len(order)
		parent[node] = from
		order = append(order, node)
		for ; at < len(order); at++ {
			for _, to := range g.Places(order[at]) {
				if parent[to] == unreached {
					parent[to] = order[at]
					order = append(order, to)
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
		if at < 0 {
			return false
		}
		places[at] = to
		reach(to, from)
		return true
	}
	for node := range uint32(g.Len()) {
		if parent[node] != unreached || j.absent.Has(node) {
			continue
		}
		if len(order) == 0 {
			reach(node, node)
			continue
		}
		if err := j.ctx.Err(); err != nil {
			return err
		}
		// The last reached node before this one is near in key order.
		before := node - 1
		for parent[before] == unreached {
			before--
		}
		near := l.around(node, g.Degree, before)
		if !slices.ContainsFunc(near, func(e simd.Entry) bool { return parent[e.ID()] != unreached && link(e.ID(), node) }) {
			link(order[len(order)-1], node) // nothing depends on the node reached last
		}
	}
	return nil
}
