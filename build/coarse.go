package build

import (
	"slices"

	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/spill"
)

const (
	// coarseStride is how many nodes each node of a coarse graph stands for. All the coarse graphs
	// together then add a seventh to the work of finding neighbours.
	coarseStride = 8
	// fewestCoarseNodes ends the recursion: one list holds a graph of this size.
	fewestCoarseNodes = usualDegree
	// detours is how many far candidates a node also takes coarse neighbours from. Among chunks of documents, two or three cut
	// a walk's misses to a quarter, and more gained nothing.
	detours = 3
)

// coarse is a graph over every coarseStride-th node of another, which supplies that graph's long edges.
//
// Trees and walks only find a node's nearest. In a tight group with more members than a list has places,
// such as the chunks of a long document, those are all in the group, and no edge would leave it. In a
// sample the group is smaller. The sample's graph has a coarse graph in turn, so at some depth even the
// largest group is down to a few members, whose neighbours are other groups.
type coarse struct {
	job *job
	// fine gives each of its nodes' number in the finer graph, ascending.
	fine []uint32
}

// newCoarse links a sample of the nodes. It returns nil if they are too few to need one.
func (j *job) newCoarse() (*coarse, error) {
	c := &coarse{job: &job{workers: &workers{ctx: j.ctx, threads: j.threads, source: j.source, arena: &spill.Arena{Budget: j.arena.Budget}}, links: j.links}}
	// Nodes are in key order, so evenly spaced ones miss no large group.
	for node := uint32(0); int(node) < j.data.Nodes; node += coarseStride {
		if !j.absent.Has(node) {
			c.fine = spill.Append(c.job.arena, c.fine, node)
		}
	}
	if j.data.Nodes <= fewestCoarseNodes || len(c.fine) == 0 {
		return nil, nil
	}
	sample := c.job
	sample.data.Metric, sample.data.Nodes, sample.absent = j.data.Metric, len(c.fine), bitset.New(len(c.fine))
	sample.links.Data = spill.Make[byte](sample.arena, len(c.fine)*j.links.Stride())
	for i, node := range c.fine {
		copy(sample.links.Row(i), j.links.Row(int(node)))
	}
	return c, sample.linkSample()
}

// linkSample makes a coarse graph. Its edges are only candidates, so it is not refined.
func (j *job) linkSample() error {
	lists, err := j.findNeighbours(usualDegree, 0)
	if err != nil {
		return err
	}
	defer spill.Free(j.arena, lists.entries)
	return j.relinkAtEveryScale(usualDegree, func(_ *linker, node uint32) []simd.Entry { return lists.list(node).Filled() })
}

// relinkAtEveryScale replaces the graph. Each node chooses among its near candidates and, if those
// lie in a tight group, the candidates beyond it that a coarse graph has.
func (j *job) relinkAtEveryScale(degree int, near func(l *linker, node uint32) []simd.Entry) error {
	c, err := j.newCoarse()
	if c != nil {
		defer c.job.arena.Close()
	}
	if err != nil {
		return err
	}
	err = j.relink(degree, func(l *linker, node uint32) []uint32 {
		return l.prune(c.extend(l, node, near(l, node)), degree)
	})
	if err != nil {
		return err
	}
	return j.addReverseEdges()
}

// extend returns a node's near candidates and, if it lies in a tight group, some beyond that.
func (c *coarse) extend(l *linker, node uint32, near []simd.Entry) []simd.Entry {
	if c == nil {
		return near
	}
	l.ids = c.appendNeighbours(l.ids[:0], c.nearestSampled(node, near), node)
	candidates := l.extend(node, near, l.ids)
	group := l.scaleEnd(candidates)
	if group == len(candidates) {
		return candidates
	}
	// The members of a group have much the same nearest sampled node, so they would all lead to the same few groups, and
	// only to those with a row in the sample. So each also takes the coarse neighbours of a few random candidates.
	l.random.Seed(uint64(node), pcgSeedLow)
	beyond := candidates[group:]
	for range detours {
		via := beyond[l.random.Uint64()%uint64(len(beyond))].ID()
		l.ids = c.appendNeighbours(l.ids, c.nearestSampled(via, nil), node)
	}
	slices.Sort(l.ids)
	return l.extend(node, candidates, slices.Compact(l.ids))
}

// appendNeighbours appends a coarse node's neighbours, by their numbers in the finer graph, except for one.
func (c *coarse) appendNeighbours(dst []uint32, coarseNode, except uint32) []uint32 {
	for _, other := range c.job.data.Graph.Neighbours(coarseNode) {
		if c.fine[other] != except {
			dst = append(dst, c.fine[other])
		}
	}
	return dst
}

// nearestSampled returns the coarse node that is nearest to a node, as far as its candidates tell.
func (c *coarse) nearestSampled(node uint32, near []simd.Entry) uint32 {
	if i := slices.IndexFunc(near, func(e simd.Entry) bool { return e.ID()%coarseStride == 0 }); i >= 0 && node%coarseStride != 0 {
		node = near[i].ID()
	}
	at, _ := slices.BinarySearch(c.fine, node)
	return uint32(min(at, len(c.fine)-1))
}
