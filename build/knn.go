package build

import (
	"cmp"
	"context"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/internal/section"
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
	return j.each(len(t.starts)-1, leafStep, func() func(int) {
		var packed space.Vectors
		p := new(space.Point)
		var dists []float32
		return func(leaf int) {
			start := t.starts[leaf]
			members := t.members[start:t.starts[leaf+1]]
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

// tree is the leaves of a two-means tree.
type tree struct {
	members []uint32 // leaf after leaf
	starts  []int    // where each leaf starts in members, and where the last ends
	place   []uint32 // where each node is in members
}

const (
	// splitSample members decide a split, and splitPasses is how often each may change sides after it has
	// joined one. More of either would place a split better and grow a tree more slowly. A rough split
	// will do, because other trees and the refining pass find the pairs that it parts.
	splitSample = 48
	splitPasses = 2
	// A split is lopsided unless its smaller side has more than one member in lopsidedRatio. Such splits
	// would make the tree deep and its leaves tiny.
	lopsidedRatio = 16
	// medianSample is how many margins give the median that evens a lopsided split. It is odd, to have
	// a middle.
	medianSample = 31
	// marginBlock is how many members are scored against one centre and then, while they are still in the
	// cache, against the other.
	marginBlock = 256
)

// splitter grows trees. It is for one goroutine.
type splitter struct {
	ctx      context.Context
	vectors  *space.Vectors
	absent   bitset.Set
	leafSize int
	sample   int // how many members decide a split
	rng      *rand.Rand

	centres  []float32 // two rows
	sides    []uint8   // the centre that each member of the sample belongs to
	row      []float32 // the memory of floats
	codes    []uint8
	points   [2]space.Point // the centres, to measure from
	margins  []float32      // each member's distance from the first centre, less that from the second
	toSecond [marginBlock]float32
}

// grow makes t a new tree of the nodes that are not absent, in the memory that t has.
func (s *splitter) grow(t *tree, seed int) {
	s.rng = seeded(seed)
	t.starts = append(t.starts[:0], 0)
	t.members = t.members[:0]
	s.margins = section.View[float32](section.Bytes(t.place)) // which is not filled until the end
	for node := range uint32(len(t.place)) {
		if !s.absent.Has(node) {
			t.members = append(t.members, node)
		}
	}
	s.divide(t, 0, len(t.members))
	for i, node := range t.members {
		t.place[node] = uint32(i)
	}
}

// divide splits the members from low up to high until they are in leaves.
func (s *splitter) divide(t *tree, low, high int) {
	if high-low <= s.leafSize || s.ctx.Err() != nil {
		t.starts = append(t.starts, high)
		return
	}
	members := t.members[low:high]
	s.findCentres(members)
	middle := low + s.partition(members)
	s.divide(t, low, middle)
	s.divide(t, middle, high)
}

// floats returns a node's vector as float32. It lasts until the next call.
func (s *splitter) floats(node uint32) []float32 {
	if s.vectors.Float {
		return section.View[float32](s.vectors.Row(int(node)))
	}
	s.row = simd.Sized(s.row, s.vectors.Width)
	simd.Floats(s.row, s.vectors.Codes(&s.codes, node))
	return s.row
}

// findCentres follows the boost k-means objective: it moves one member at a time, whenever that raises
// the sum over both sides of |sum of members|²/count. With centres c and counts n, a move from a to b
// does so exactly when nb/(nb+1)·|x−cb|² < na/(na−1)·|x−ca|².
func (s *splitter) findCentres(members []uint32) {
	members = members[:s.draw(members)]
	width := s.vectors.Width
	s.centres = append(s.centres[:0], s.floats(members[0])...)
	s.centres = append(s.centres, s.floats(members[1])...)
	s.sides = append(s.sides[:0], 0, 1)
	counts := [2]float32{1, 1}
	// shift moves a centre as x joins its side, with a change of 1, or leaves it, with −1.
	shift := func(side uint8, x []float32, change float32) {
		counts[side] += change
		centre := s.centres[int(side)*width:][:width]
		step := change / counts[side]
		blas.Sscal(width, 1-step, centre, 1)
		blas.Saxpy(width, step, x, 1, centre, 1)
	}
	var dists [2]float32 // from the member in hand to each centre
	joining := func(side uint8) float32 { return counts[side] / (counts[side] + 1) * dists[side] }
	leaving := func(side uint8) float32 { return counts[side] / (counts[side] - 1) * dists[side] }

	for _, node := range members[2:] {
		x := s.floats(node)
		kernels.Floats(kernels.L2, x, s.centres, nil, dists[:])
		var side uint8
		if joining(1) < joining(0) {
			side = 1
		}
		s.sides = append(s.sides, side)
		shift(side, x, 1)
	}
	for range splitPasses {
		for i, node := range members {
			x := s.floats(node)
			kernels.Floats(kernels.L2, x, s.centres, nil, dists[:])
			from, to := s.sides[i], 1-s.sides[i]
			if counts[from] > 1 && joining(to) < leaving(from) {
				shift(from, x, -1)
				shift(to, x, 1)
				s.sides[i] = to
			}
		}
	}
}

// draw moves a random sample to the front of members, and returns its size.
func (s *splitter) draw(members []uint32) int {
	n := min(s.sample, len(members))
	for i := range n {
		other := i + s.rng.IntN(len(members)-i)
		members[i], members[other] = members[other], members[i]
	}
	return n
}

// partition puts the members that are nearer to the first centre first, and counts them. If that split is
// lopsided it cuts at about the median margin, and if ties spoil that too, in the middle.
func (s *splitter) partition(members []uint32) int {
	for side := range s.points {
		p := &s.points[side]
		p.Floats = s.centres[side*s.vectors.Width:][:s.vectors.Width]
		p.Codes = p.Codes[:0]
		for _, x := range p.Floats {
			p.Codes = append(p.Codes, int16(math.Round(float64(x))))
		}
		s.vectors.Prepare(p)
	}
	s.margins = s.margins[:len(members)]
	for at := 0; at < len(members); at += marginBlock {
		some := members[at:min(at+marginBlock, len(members))]
		s.vectors.Score(kernels.L2, &s.points[0], some, s.margins[at:])
		s.vectors.Score(kernels.L2, &s.points[1], some, s.toSecond[:])
		for i := range some {
			s.margins[at+i] -= s.toSecond[i]
		}
	}
	lopsided := func(n int) bool { return min(n, len(members)-n) <= len(members)/lopsidedRatio }
	n := s.moveBelow(members, 0)
	if !lopsided(n) {
		return n
	}
	var sample [medianSample]float32
	for i := range sample {
		sample[i] = s.margins[s.rng.IntN(len(members))]
	}
	slices.SortFunc(sample[:], cmp.Compare)
	n = s.moveBelow(members, sample[len(sample)/2])
	if !lopsided(n) {
		return n
	}
	return len(members) / 2
}

// moveBelow puts the members whose margin is below limit first, and counts them. It swaps every member,
// and not only those, so that the loop has no branch to mispredict.
func (s *splitter) moveBelow(members []uint32, limit float32) (n int) {
	for i, margin := range s.margins {
		members[i], members[n] = members[n], members[i]
		s.margins[i], s.margins[n] = s.margins[n], margin
		if margin < limit {
			n++
		}
	}
	return n
}
