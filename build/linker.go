package build

import (
	"math"
	"math/rand/v2"
	"slices"
	"sort"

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
	// slack is DiskANN's α: how much nearer a kept neighbour must be to a candidate than the node is, to drop it.
	slack float32
	// gap is the ratio of two successive candidates' distances that ends a tight group.
	gap float32

	random             rand.PCG
	reader             *reader
	walker             graph.Walker
	ranker             rvq.Ranker
	point              space.Point
	pool               simd.Pool
	kept, ids          []uint32
	table              []float32
	dists, between     []float32
	covers             []cover
	packed             space.Vectors
	near, extended     []simd.Entry
	own, offered, lost []uint32
}

// These are ratios of distances, which are squared under every metric but L1.
const (
	// More slack keeps more edges that save a hop, and makes every hop dearer.
	pruneSlack = 1.15
	// pruneSlackL1 is about its square root, for a distance that is not squared.
	pruneSlackL1 = 1.07
	// Among evenly spread rows, two successive candidates past the first few seldom differ by groupGap. At 1.25,
	// a stray long edge often looked like a gap, and cost image data some recall.
	groupGap = 1.5
)

// smallestGroup is the fewest candidates that count as a tight group. Fewer crowd nothing out of a list.
const smallestGroup = 8

// fewestEdges is how many of a scale's candidates are kept even if others seem to lead to them. A row is nearer
// to each of its variants than they are to each other, but its list cannot hold them all.
const fewestEdges = 8

func (j *job) newLinker() *linker {
	l := &linker{job: j, metric: j.linkMetric(), slack: pruneSlack, gap: groupGap, reader: j.newReader()}
	if l.metric == kernels.L1 {
		l.slack, l.gap = pruneSlackL1, float32(math.Sqrt(groupGap))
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
	return l.walker.Climb(graph.Limits{Beam: beam})
}

// listedSeeds returns seeds for l.point from the inverted lists, less those that are not in the graph.
func (l *linker) listedSeeds() []uint32 {
	d := &l.job.data
	l.table = d.Model.Codebook.Table(l.table, d.Model.Encoder.Geometry, l.point.Codes)
	return slices.DeleteFunc(d.NodesAt(l.ranker.Seeds(&d.Model.Codebook, d.Lists, l.table)), l.job.absent.Has)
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
	return l.prune(candidates, degree)
}

// extend returns a node's near candidates, and after them those of others that lie beyond its tight group.
// Where rows are spread evenly there is no group, and it adds none.
func (l *linker) extend(node uint32, near []simd.Entry, others []uint32) []simd.Entry {
	l.near = append(l.near[:0], near...) // which may be the pool that ranked reuses
	l.extended = mergeEntries(l.extended[:0], l.near, l.ranked(node, others, len(others)))
	group := l.scaleEnd(l.extended)
	if group == len(l.extended) {
		return l.near
	}
	// Inside the group the near candidates are the better ones.
	inside := sort.Search(len(l.near), func(i int) bool { return l.near[i].Dist() >= l.extended[group].Dist() })
	return slices.Replace(l.extended, 0, group, l.near[:inside]...)
}

// mergeEntries appends the union of two sorted lists to dst.
func mergeEntries(dst, a, b []simd.Entry) []simd.Entry {
	for len(a) > 0 && len(b) > 0 {
		switch {
		case a[0].ID() == b[0].ID():
			b = b[1:]
		case a[0] < b[0]:
			dst, a = append(dst, a[0]), a[1:]
		default:
			dst, b = append(dst, b[0]), b[1:]
		}
	}
	return append(append(dst, a...), b...)
}

// scaleEnd returns how many candidates come before the first wide gap in their distances, or all of them.
func (l *linker) scaleEnd(candidates []simd.Entry) int {
	for i := smallestGroup; i < len(candidates); i++ {
		if candidates[i].Dist() > l.gap*candidates[i-1].Dist() {
			return i
		}
	}
	return len(candidates)
}

// prune chooses up to degree of the candidates, which are nearest first. Wide gaps in their distances
// divide them into scales, such as a node's own tight group and the groups around it. Each scale gets a
// share of the places, and is pruned by itself: the members of a group are all about equally far from
// a node outside it, so one or another would always seem to lead there.
func (l *linker) prune(candidates []simd.Entry, degree int) []uint32 {
	l.kept = l.kept[:0]
	for len(candidates) > 0 {
		end, room := l.scaleEnd(candidates), degree-len(l.kept)
		// Half of the room is left for the scales beyond, if they can use it.
		l.pruneScale(candidates[:end], degree-min(room/2, len(candidates)-end))
		candidates = candidates[end:]
	}
	return l.kept
}

// pruneScale keeps candidates, nearest first, and drops those that a walk would reach through one kept. It
// first keeps only those that no kept one is nearer to at all, and then spends the slack on the room
// that is left. Otherwise near neighbours would fill a list before its few long edges were reached.
func (l *linker) pruneScale(candidates []simd.Entry, degree int) {
	pack(&l.packed, &l.job.links, l.all(candidates))
	l.between, l.covers = simd.Sized(l.between, len(candidates)), simd.Sized(l.covers, len(candidates))
	l.ids = append(l.ids[:0], simd.Sequence[:len(candidates)]...)
	for i, e := range candidates {
		l.covers[i] = cover{noCover, math.Float32bits(e.Dist() / l.slack)}
	}
	places, floor := l.ids, min(len(l.kept)+fewestEdges, degree)
	for _, slack := range [...]float32{1, l.slack} {
		for at := 0; at < len(places) && len(l.kept) < degree; {
			place := places[at]
			if math.Float32frombits(l.covers[place].byKept)*slack <= candidates[place].Dist() {
				at++
				continue
			}
			l.kept = append(l.kept, candidates[place].ID())
			l.packed.Load(&l.point, place)
			rest := places[at+1:]
			l.packed.Score(l.metric, &l.point, rest, l.between[:len(rest)])
			places = places[:at+dropCovered(places[at:], l.covers, l.between)]
		}
	}
	for i := 0; i < len(candidates) && len(l.kept) < floor; i++ {
		if id := candidates[i].ID(); !slices.Contains(l.kept, id) {
			l.kept = append(l.kept, id)
		}
	}
}

// cover is a candidate's distance from the nearest neighbour kept before it, and the distance at which that drops it
// whatever the slack. They are the bits of float32 values, which sort alike and are quicker to compare.
type cover struct{ byKept, dropping uint32 }

var noCover = math.Float32bits(math.MaxFloat32)

// dropCovered removes the first of some places, which was just kept, and those of the rest that it drops, given their
// distances from it. It returns how many are left.
func dropCovered(places []uint32, covers []cover, between []float32) (n int) {
	for i, place := range places[1:] {
		c := &covers[place]
		places[n], c.byKept = place, min(c.byKept, math.Float32bits(between[i]))
		if c.byKept > c.dropping {
			n++
		}
	}
	return n
}

// pack makes dst a copy of some rows, end to end. Kernels score so few without prefetching them.
func pack(dst, from *space.Vectors, rows []uint32) {
	from.Prefetch(rows)
	data := dst.Data[:0]
	for _, row := range rows {
		data = append(data, from.Row(int(row))...)
	}
	*dst, dst.Data = *from, data
}
