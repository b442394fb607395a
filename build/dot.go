package build

import (
	"cmp"
	"math"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/graph"
	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/spill"
	"github.com/cairn-search/cairn/kernels"
)

const (
	// dotEdges is how many edges each node gains under inner products. Each makes every hop dearer.
	dotEdges = 16
	// dotBeam is the beam that finds them. Some of what it finds will be neighbours already.
	dotBeam = 2 * dotEdges

	// Inverting a short row makes it long, and one nearly zero would stretch the codes' range until
	// the rows that matter shared a few codes. So rows count only by direction once they are
	// shortRowRatio times shorter than a long row. That is the one at longRowPercentile, since the very
	// longest may be wild.
	shortRowRatio     = 16
	longRowPercentile = 99
)

// linkInverted has the graph's neighbours chosen in a space turned inside out: each row keeps its
// direction, and its length becomes one over its square root. The long rows, which are the answers,
// then lie in the middle, where edges lead. By plain L2 the short rows would be everybody's neighbours.
func (j *job) linkInverted(rows [][]float32, longest float64, nodes int) error {
	var norms []float64
	for _, v := range rows {
		norms = append(norms, math.Sqrt(kernels.SquaredNorm(v)))
	}
	slices.Sort(norms)
	long := cmp.Or(norms[len(norms)*longRowPercentile/100], longest) // nearly all rows may be zero
	floor := long / shortRowRatio
	invert := func(dst, v []float32) []float32 {
		norm := math.Sqrt(kernels.SquaredNorm(v))
		gain := math.Sqrt(floor/max(norm, floor)) / cmp.Or(norm, 1)
		for _, x := range v {
			dst = append(dst, float32(float64(x)*gain))
		}
		return dst
	}
	var sample [][]float32
	for _, v := range rows {
		sample = append(sample, invert(nil, v))
	}
	e := quantised(*centred(sample, kernels.L2), sample)
	j.links = e.Vectors()
	j.links.Data = spill.Make[byte](j.arena, nodes*j.links.Stride())
	return eachWith(j, nodes, encodeStep, j.newReader, func(r *reader, node int) {
		r.packed = invert(r.packed[:0], r.vector(node))
		e.Row(&r.point, r.packed, 0) // an L2 encoder does not read the norm
		j.links.Store(node, &r.point)
	})
}

// addDotEdges links each node to the rows that have the largest inner product with it. Those are the
// answers to queries in its direction, and they may lie far from it and from each other.
func (j *job) addDotEdges() error {
	d := &j.data
	g, err := j.newGraph(d.Degree+dotEdges, func(l *linker, node uint32) []uint32 {
		l.kept = append(l.kept[:0], d.Graph.Neighbours(node)...)
		found := l.largestProducts(node, l.kept)
		room := len(l.kept) + dotEdges
		for _, e := range found {
			if len(l.kept) < room && !slices.Contains(l.kept, e.ID()) {
				l.kept = append(l.kept, e.ID())
			}
		}
		return l.kept
	})
	// Unlike setGraph, this does not free the old graph, which the caller may want back.
	d.Graph = g
	d.Degree = g.Degree
	return err
}

// loadQuery makes l.point a node's row as a query, and reports whether the walk can rank for it.
func (l *linker) loadQuery(node uint32) bool {
	v := l.reader.vector(int(node))
	return l.job.data.Model.Encoder.Query(&l.point, v, kernels.SquaredNorm(v))
}

// largestProducts returns the nodes that have the largest inner product with a node, by a walk from its neighbours.
func (l *linker) largestProducts(node uint32, neighbours []uint32) []simd.Entry {
	d := &l.job.data
	if !l.loadQuery(node) {
		return nil
	}
	l.walker.Start(&d.Graph, &d.Vectors, kernels.Dot, &l.point, dotBeam)
	l.walker.Hide(node)
	l.walker.Seed(neighbours)
	l.walker.Seed(l.listedSeeds())
	return l.walker.Climb(graph.Limits{Beam: dotBeam})
}

// withDotEdges returns a node's links, and after them those of others that have the largest inner product with it.
func (l *linker) withDotEdges(node uint32, links, others []uint32) []uint32 {
	l.kept = append(l.kept[:0], links...)
	others = slices.DeleteFunc(others, func(other uint32) bool { return slices.Contains(l.kept, other) })
	if len(others) > dotEdges && l.loadQuery(node) {
		l.dists = simd.Sized(l.dists, len(others))
		l.job.data.Vectors.Score(kernels.Dot, &l.point, others, l.dists)
		l.pool.Reset(dotEdges)
		l.pool.Merge(others, l.dists)
		others = l.all(l.pool.Filled())
	}
	l.kept = append(l.kept, others[:min(dotEdges, len(others))]...)
	return l.kept
}
