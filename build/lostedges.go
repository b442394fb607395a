package build

import (
	"math"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/spill"
)

// withLostEdges returns the nodes in the graph that have an edge to one that is not.
func (j *job) withLostEdges() (nodes []uint32) {
	g := &j.data.Graph
	for node := range uint32(g.Len()) {
		if !j.absent.Has(node) && slices.ContainsFunc(g.Places(node), func(edge uint32) bool { return j.absent.Has(edge) }) {
			nodes = spill.Append(j.arena, nodes, node)
		}
	}
	return nodes
}

// replaceLostEdges replaces the edges that lead from some nodes to absent ones, until a list has refilledTo. Of other nodes'
// lists it reads only those of absent ones, which do not change, so the result does not depend on the order of
// the work.
//
// It returns the nodes that have still lost most of their edges, as where a whole cluster has gone.
func (j *job) replaceLostEdges(nodes []uint32, refilledTo int) (stranded []uint32, _ error) {
	g, lostMost := &j.data.Graph, spill.Make[bool](j.arena, len(nodes))
	err := eachWith(j, len(nodes), nodeStep, j.newLinker, func(l *linker, i int) {
		node := nodes[i]
		l.own, l.lost = l.own[:0], l.lost[:0]
		for _, edge := range g.Neighbours(node) {
			if j.absent.Has(edge) {
				l.lost = append(l.lost, edge)
			} else {
				l.own = append(l.own, edge)
			}
		}
		for _, edge := range l.lost {
			if len(l.own) >= refilledTo {
				break
			}
			if other, ok := l.replacementFor(node, edge); ok {
				l.own = append(l.own, other)
			}
		}
		lostMost[i] = 2*len(l.own) < len(g.Neighbours(node))
		g.Set(node, l.own)
	})
	for i, node := range nodes {
		if lostMost[i] {
			stranded = spill.Append(j.arena, stranded, node)
		}
	}
	return stranded, err
}

// replacementFor picks, from the neighbours of a lost node, the one to take its place in a node's list, l.own.
func (l *linker) replacementFor(node, lost uint32) (replacement uint32, ok bool) {
	links, ids := &l.job.links, append(l.neighboursBut(lost, node), lost)
	l.dists = simd.Sized(l.dists, len(ids))
	links.Load(&l.point, node)
	links.Score(l.metric, &l.point, ids, l.dists)
	// An edge that led out of a tight group must not give way to one that stays inside.
	least, best := l.dists[len(ids)-1]/l.gap, far
	for i, id := range ids[:len(ids)-1] {
		if d := l.dists[i]; d >= least && d < best && !slices.Contains(l.own, id) {
			replacement, best = id, d
		}
	}
	return replacement, best != far
}

// far is a distance that no pool takes.
var far = float32(math.Inf(1))
