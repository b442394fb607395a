package build

import (
	"cmp"

	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/internal/spill"
	"github.com/cairn-search/cairn/kernels"
)

const (
	// More trees or larger leaves find more true neighbours, which refining does more cheaply.
	usualTrees                   = 6
	usualLeafSize, paperLeafSize = 256, 50
	// leafStep is how many leaves a goroutine takes at a time.
	leafStep = 4
)

// knn is each node's nearest neighbours so far.
type knn struct {
	k       int
	entries []simd.Entry
}

func (l *knn) list(node uint32) simd.Pool { return l.entries[int(node)*l.k:][:l.k] }

// linkMetric is the distance between nodes. Under cosine and inner products, the rows are placed so that L2 serves.
func (j *job) linkMetric() kernels.Metric {
	if j.data.Metric == kernels.L1 {
		return kernels.L1
	}
	return kernels.L2
}

// findNeighbours is the paper's Algorithm 1: it compares all pairs in each leaf of several trees.
func (j *job) findNeighbours(k int, until float64) (*knn, error) {
	from := j.to
	nodes, count := j.data.Nodes, cmp.Or(j.opts.Trees, usualTrees)
	lists := &knn{k: (k + 3) &^ 3} // the length of a pool is a multiple of four
	lists.entries = spill.Make[simd.Entry](j.arena, nodes*lists.k)
	for i := range lists.entries {
		lists.entries[i] = simd.Vacant
	}
	arena := &spill.Arena{Budget: j.arena.Budget}
	defer arena.Close()
	trees := make([]tree, min(j.threads, count))
	for i := range trees {
		trees[i] = tree{members: spill.Make[uint32](arena, nodes), place: spill.Make[uint32](arena, nodes)}
	}
	for done := 0; done < count; done += len(trees) {
		trees = trees[:min(len(trees), count-done)]
		j.stage("finding neighbours", from+(until-from)*float64(done+len(trees))/float64(count))
		err := j.each(len(trees), 1, func() func(int) {
			s := splitter{ctx: j.ctx, vectors: &j.links, absent: j.absent, leafSize: usualLeafSize, sample: splitSample}
			if j.opts.Raw {
				s.leafSize, s.sample = paperLeafSize, nodes
			}
			return func(i int) { s.grow(&trees[i], done+i) }
		})
		for i := range trees {
			if err = cmp.Or(err, j.ctx.Err()); err == nil {
				err = j.compareLeaves(&trees[i], lists)
			}
		}
		if err != nil {
			return nil, err
		}
	}
	return lists, nil
}

func (j *job) compareLeaves(t *tree, lists *knn) error {
	return j.each(len(t.ends), leafStep, func() func(int) {
		var packed space.Vectors
		p := new(space.Point)
		var dists []float32
		return func(leaf int) {
			start := 0
			if leaf > 0 {
				start = t.ends[leaf-1]
			}
			members := t.members[start:t.ends[leaf]]
			n := len(members)
			pack(&packed, &j.links, members)
			dists = simd.Sized(dists, n*n+n)
			for a, node := range members {
				simd.Prefetch(lists.entries, lists.k, members[a:a+1])
				row, later := dists[a*n:][:n], packed.From(a+1)
				packed.Load(p, uint32(a))
				later.Score(j.linkMetric(), p, nil, row[a+1:])
				for b := range a {
					row[b] = dists[b*n+a]
				}
				list := lists.list(node)
				offered := dists[n*n:]
				copy(offered, row)
				offered[a] = far
				// A pair that an earlier tree brought together is in the list already.
				for _, e := range list.Filled() {
					if b := t.place[e.ID()] - uint32(start); b < uint32(n) {
						offered[b] = far
					}
				}
				list.Merge(members, offered)
			}
		}
	})
}
