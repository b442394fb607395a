package build

import (
	"math"

	"github.com/cairn-search/cairn/internal/engine/graph"
	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/kernels"
)

// linker chooses one node's neighbours at a time. It is for one goroutine, and each result lasts until
// the next call of the same method.
type linker struct {
	job    *job
	metric kernels.Metric
	// slack is how much nearer a kept neighbour must be to a candidate than the node is, to drop it.
	slack float32

	reader         *reader
	walker         graph.Walker
	ranker         rvq.Ranker
	point          space.Point
	pool           simd.Pool
	kept, ids      []uint32
	table          []float32
	dists, between []float32
	covers         []cover
}

func (j *job) newLinker() *linker {
	l := &linker{job: j, metric: j.linkMetric(), slack: 1.15, reader: j.newReader()}
	if l.metric == kernels.L1 {
		l.slack = 1.07 // the same, for a distance that is not squared
	}
	return l
}

// around returns the nodes nearest to a node, by a walk from its neighbours and any other seeds.
func (l *linker) around(node uint32, beam int, seeds ...uint32) []simd.Entry {
	d := &l.job.data
	l.job.links.Load(&l.point, node)
	l.walker.Start(&d.Graph, &l.job.links, l.metric, &l.point, beam)
	l.walker.Hide(node)
	l.walker.Seed(d.Graph.Places(node))
	l.walker.Seed(seeds)
	return l.walker.Climb(graph.Effort{Beam: beam})
}

// ranked returns about n of others, those nearest to a node.
func (l *linker) ranked(node uint32, others []uint32, n int) []simd.Entry {
	vectors := &l.job.links
	vectors.Load(&l.point, node)
	l.dists = simd.Sized(l.dists, len(others))
	vectors.Score(l.metric, &l.point, others, l.dists)
	l.pool.Reset(min(n, len(others)))
	l.pool.Merge(others, l.dists)
	return l.pool.Filled()
}

// all returns the candidates' nodes.
func (l *linker) all(candidates []simd.Entry) []uint32 {
	l.ids = l.ids[:0]
	for _, e := range candidates {
		l.ids = append(l.ids, e.ID())
	}
	return l.ids
}

// choose returns the neighbours for a node's list.
func (l *linker) choose(candidates []simd.Entry, degree int) []uint32 {
	if l.job.opts.Raw {
		return l.all(candidates)
	}
	return l.thin(candidates, degree)
}

// thin keeps candidates, nearest first, and drops those that a walk would reach through one kept. It
// first keeps only those that no kept one is nearer to at all, and then spends the slack on the room
// that is left. Otherwise near neighbours would fill a list before its few long edges were reached.
func (l *linker) thin(candidates []simd.Entry, degree int) []uint32 {
	vectors, ids := &l.job.links, l.all(candidates)
	l.kept, l.between, l.covers = l.kept[:0], simd.Sized(l.between, len(ids)), simd.Sized(l.covers, len(ids))
	for i, e := range candidates {
		l.covers[i] = cover{e.Dist(), math.MaxFloat32}
	}
	covers := l.covers
	for _, slack := range [...]float32{1, l.slack} {
		for at := 0; at < len(ids) && len(l.kept) < degree; {
			if covers[at].byKept*slack <= covers[at].byNode {
				at++
				continue
			}
			l.kept = append(l.kept, ids[at])
			vectors.Load(&l.point, ids[at])
			rest, restCovers := ids[at+1:], covers[at+1:]
			vectors.Score(l.metric, &l.point, rest, l.between[:len(rest)])
			n := at
			for i, id := range rest {
				c := restCovers[i]
				c.byKept = min(c.byKept, l.between[i])
				ids[n], covers[n] = id, c
				if c.byKept*l.slack > c.byNode {
					n++
				}
			}
			ids, covers = ids[:n], covers[:n]
		}
	}
	return l.kept
}

// cover is a candidate's distance from the node, and from the nearest neighbour kept before it.
type cover struct{ byNode, byKept float32 }
