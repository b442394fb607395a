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
	"github.com/cairn-search/cairn/kernels"
)

// tree is the leaves of a two-means tree.
type tree struct {
	members []uint32 // leaf after leaf
	ends    []int
	place   []uint32 // where each node is in members
}

const (
	splitSample = 48
	splitPasses = 2
)

// splitter grows trees. It is for one goroutine.
type splitter struct {
	ctx      context.Context
	vectors  *space.Vectors
	absent   bitset.Set
	leafSize int
	sample   int // how many members decide a split
	rng      *rand.Rand

	centres []float32 // two rows
	sides   []uint8
	row     []float32
	points  [2]space.Point
	margins []float32
	other   [256]float32
}

func (s *splitter) grow(t *tree, seed int) {
	s.rng, t.ends, t.members = seeded(seed), t.ends[:0], t.members[:0]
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

func (s *splitter) divide(t *tree, low, high int) {
	if high-low <= s.leafSize || s.ctx.Err() != nil {
		t.ends = append(t.ends, high)
		return
	}
	members := t.members[low:high]
	s.findCentres(members)
	middle := low + s.partition(members)
	s.divide(t, low, middle)
	s.divide(t, middle, high)
}

func (s *splitter) floats(node uint32) []float32 {
	stored := s.vectors.Row(int(node))
	if s.vectors.Float {
		return section.View[float32](stored)
	}
	s.row = simd.Sized(s.row, len(stored))
	for d, c := range stored {
		s.row[d] = float32(c)
	}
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
	shift := func(side uint8, x []float32, change float32) {
		counts[side] += change
		centre, step := s.centres[int(side)*width:][:width], change/counts[side]
		blas.Sscal(width, 1-step, centre, 1)
		blas.Saxpy(width, step, x, 1, centre, 1)
	}
	var dists [2]float32
	for pass := range 1 + splitPasses {
		for i, node := range members {
			if pass == 0 && i < 2 {
				continue
			}
			x := s.floats(node)
			kernels.Floats(kernels.L2, x, s.centres, nil, dists[:])
			joining := func(side uint8) float32 { return counts[side] / (counts[side] + 1) * dists[side] }
			if pass == 0 {
				if s.sides = append(s.sides, 0); joining(1) < joining(0) {
					s.sides[i] = 1
				}
				shift(s.sides[i], x, 1)
			} else if a := s.sides[i]; counts[a] > 1 && joining(1-a) < counts[a]/(counts[a]-1)*dists[a] {
				shift(a, x, -1)
				shift(1-a, x, 1)
				s.sides[i] = 1 - a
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

// partition puts the members that are nearer to the first centre first, and counts them.
func (s *splitter) partition(members []uint32) int {
	for side := range s.points {
		p := &s.points[side]
		p.Floats, p.Codes = s.centres[side*s.vectors.Width:][:s.vectors.Width], p.Codes[:0]
		for _, x := range p.Floats {
			p.Codes = append(p.Codes, int16(math.Round(float64(x))))
		}
	}
	s.margins = simd.Sized(s.margins, len(members))
	for at := 0; at < len(members); at += len(s.other) {
		some := members[at:min(at+len(s.other), len(members))]
		s.vectors.Score(kernels.L2, &s.points[0], some, s.margins[at:])
		s.vectors.Score(kernels.L2, &s.points[1], some, s.other[:])
		for i := range some {
			s.margins[at+i] -= s.other[i]
		}
	}
	n := s.moveBelow(members, 0)
	if min(n, len(members)-n) > len(members)/16 {
		return n
	}
	// Lopsided splits would make the tree deep and its leaves tiny, so cut at a sample's median.
	var sample [31]float32
	for i := range sample {
		sample[i] = s.margins[s.rng.IntN(len(members))]
	}
	slices.SortFunc(sample[:], cmp.Compare)
	if n = s.moveBelow(members, sample[len(sample)/2]); min(n, len(members)-n) > len(members)/16 {
		return n
	}
	return len(members) / 2
}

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
