package build

import (
	"cmp"
	"math"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/graph"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/kernels"
)

// dotEdges is how many edges each node gains under inner products.
const dotEdges = 16

// linkInverted has the graph's neighbours chosen in a space turned inside out: each row keeps its
// direction, and its length becomes one over its square root. The long rows, which are the answers,
// then lie in the middle, where edges lead. By plain L2 the short rows would be everybody's neighbours.
func (j *job) linkInverted(s *survey) error {
	var norms []float64
	for _, v := range s.sample {
		norms = append(norms, math.Sqrt(kernels.SquaredNorm(v)))
	}
	slices.Sort(norms)
	// Rows shorter than this count only by direction, or they would stretch the codes' range.
	floor := cmp.Or(norms[len(norms)*99/100], s.longest) / 16
	invert := func(dst, v []float32) []float32 {
		norm := math.Sqrt(kernels.SquaredNorm(v))
		gain := math.Sqrt(floor/max(norm, floor)) / cmp.Or(norm, 1)
		for _, x := range v {
			dst = append(dst, float32(float64(x)*gain))
		}
		return dst
	}
	var sample [][]float32
	for _, v := range s.sample {
		sample = append(sample, invert(nil, v))
	}
	e := quantised(*centred(sample, kernels.L2), sample)
	j.links = e.Vectors()
	j.links.Data = allocate[byte](&j.memory, j.data.Nodes*j.links.Stride())
	return j.each(j.data.Nodes, 256, func() func(int) {
		r, p := j.newReader(), new(space.Point)
		var inverted []float32
		return func(node int) {
			inverted = invert(inverted[:0], r.vector(node))
			e.Row(p, inverted, 0)
			j.links.Store(node, p)
		}
	})
}

// addDotEdges links each node to the rows that have the largest inner product with it. Those are the
// answers to queries in its direction, and they may lie far from it and from each other.
func (j *job) addDotEdges() error {
	d := &j.data
	g, err := j.newGraph(d.Degree+dotEdges, func(l *linker, node uint32) []uint32 {
		l.kept = append(l.kept[:0], d.Graph.Neighbours(node)...)
		v := l.reader.vector(int(node))
		if !d.Model.Encoder.Query(&l.point, v, kernels.SquaredNorm(v)) {
			return l.kept
		}
		l.table = d.Model.Codebook.Table(l.table, kernels.Dot, l.point.Codes)
		l.walker.Start(&d.Graph, &d.Vectors, kernels.Dot, &l.point, 2*dotEdges)
		l.walker.Hide(node)
		l.walker.Seed(l.kept)
		l.walker.Seed(slices.DeleteFunc(l.ranker.Seeds(&d.Model.Codebook, d.Lists, l.table), j.absent.Has))
		room := len(l.kept) + dotEdges
		for _, e := range l.walker.Climb(graph.Effort{Beam: 2 * dotEdges}) {
			if len(l.kept) < room && !slices.Contains(l.kept, e.ID()) {
				l.kept = append(l.kept, e.ID())
			}
		}
		return l.kept
	})
	d.Graph, d.Degree = g, g.Degree // the caller may want the old graph back
	return err
}
