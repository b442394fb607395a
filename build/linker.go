package build

import (
	"github.com/cairn-search/cairn/internal/engine/graph"
	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/internal/simd"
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
}

func (j *job) newLinker() *linker {
	l := &linker{job: j, metric: j.linkMetric(), slack: float32(tune("SLACK", 110)) / 100, reader: j.newReader()}
	if l.metric == kernels.L1 {
		l.slack = 1.05 // the same, for a distance that is not squared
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
	l.dists = sized(l.dists, len(others))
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

// thin keeps candidates, nearest first, and drops those that a walk would reach through one kept.
func (l *linker) thin(candidates []simd.Entry, degree int) []uint32 {
	vectors := &l.job.links
	ids := l.all(candidates)
	l.kept, l.dists, l.between = l.kept[:0], sized(l.dists, len(ids)), sized(l.between, len(ids))
	for i, e := range candidates {
		l.dists[i] = e.Dist()
	}
	for dists := l.dists; len(ids) > 0; {
		l.kept = append(l.kept, ids[0])
		if len(l.kept) == degree {
			break
		}
		vectors.Load(&l.point, ids[0])
		rest, restDists := ids[1:], dists[1:]
		vectors.Score(l.metric, &l.point, rest, l.between[:len(rest)])
		n := 0
		for i, id := range rest {
			d := restDists[i]
			ids[n], dists[n] = id, d
			if l.between[i]*l.slack > d {
				n++
			}
		}
		ids, dists = ids[:n], dists[:n]
	}
	return l.kept
}
