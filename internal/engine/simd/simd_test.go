package simd_test

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/simd/simdtest"
)

func TestPoolKeepsTheNearestInOrder(t *testing.T) {
	simdtest.EachTier(t, func(t *testing.T) {
		rng := rand.New(rand.NewPCG(1, 1))
		for _, size := range []int{4, 8, 24, 28, 60, 256, 300, 764, 800} {
			pool := simd.Pool(simdtest.Guarded(t, size, func() simd.Entry { return simd.Vacant }))
			var all []simd.Entry
			values := rng.Perm(4000)
			for len(values) > 200 {
				n := 1 + rng.IntN(150)
				ids, dists := simdtest.Guarded(t, n, simdtest.Zero[uint32]), simdtest.Guarded(t, n, simdtest.Zero[float32])
				for i, v := range values[:n] {
					ids[i], dists[i] = simd.MaxRows-1-uint32(v), float32(v-100)
					all = append(all, simd.NewEntry(dists[i], ids[i]))
				}
				values = values[n:]
				before := slices.Clone(pool)
				first := pool.Merge(ids, dists)
				slices.Sort(all)
				if !slices.Equal(pool.Filled(), all[:min(size, len(all))]) {
					t.Fatalf("size %d: pool differs from a sort", size)
				}
				if !slices.Equal(pool[:first], before[:first]) || first < size && pool[first] == before[first] {
					t.Fatalf("size %d: %d is not the first change", size, first)
				}
			}
		}
	})
}

func TestEntryRoundsDownAndKeepsOrder(t *testing.T) {
	last := simd.Entry(0)
	for _, d := range []float32{-3e38, -1.1, -1e-30, 0, 1e-30, 1.1, 4e6, 3e38} {
		e := simd.NewEntry(d, 5)
		if e <= last || e >= simd.Vacant || e.ID() != 5 || e.Marked() || e.Dist() > d || float64(d-e.Dist()) > 1e-6*math.Abs(float64(d)) {
			t.Errorf("%g became %g, id %d", d, e.Dist(), e.ID())
		}
		last = e
	}
}

func TestVisitReturnsEachRowOnce(t *testing.T) {
	simdtest.EachTier(t, func(t *testing.T) {
		rng := rand.New(rand.NewPCG(2, 2))
		bits, seen := bitset.Set(simdtest.Guarded(t, 16, simdtest.Zero[uint64])), map[uint32]bool{}
		for n := 1; n < 140; n += 3 {
			ids := simdtest.Guarded(t, n, simdtest.Zero[uint32])
			for i, id := range rng.Perm(1024)[:n] {
				ids[i] = uint32(id)
			}
			var want []uint32
			for _, id := range ids {
				if !seen[id] {
					want, seen[id] = append(want, id), true
				}
			}
			out := simdtest.Guarded(t, n, simdtest.Zero[uint32])
			if got := out[:simd.Visit(bits, ids, out)]; !slices.Equal(got, want) {
				t.Fatalf("got %v, want %v", got, want)
			}
		}
	})
}

func TestTableKernelsAgreeWithPlainLoops(t *testing.T) {
	simdtest.EachTier(t, func(t *testing.T) {
		rng := rand.New(rand.NewPCG(4, 4))
		small := func() float32 { return float32(rng.IntN(5)) }
		for _, n := range []int{1, 15, 16, 17, 63, 64, 65, 127, 200} {
			table, src := simdtest.Guarded(t, 9, small), simdtest.Guarded(t, n, small)
			words := simdtest.Guarded(t, n, func() uint16 { return uint16(rng.IntN(12)) })
			scores, want := simdtest.Guarded(t, n, small), []uint32{7}
			simd.LookUp(scores, src, table, words, 10)
			for i, score := range scores {
				if score != src[i]+10+table[min(words[i], 8)] {
					t.Fatalf("score %d of %d is %g", i, n, score)
				} else if score <= 14 {
					want = append(want, uint32(i))
				}
			}
			if got := simd.AppendAtMost([]uint32{7}, simd.Sequence[:n], scores, 14); !slices.Equal(got, want) {
				t.Errorf("%d scores: got %v, want %v", n, got, want)
			}
		}
	})
}

func TestConversionsAgreeWithPlainArithmetic(t *testing.T) {
	simdtest.EachTier(t, func(t *testing.T) {
		rng := rand.New(rand.NewPCG(3, 3))
		quarter := func() float32 { return float32(rng.IntN(800)-400) / 4 }
		for n := 1; n < 70; n++ {
			src, shift := simdtest.Guarded(t, n, quarter), simdtest.Guarded(t, n, quarter)
			shift64 := simdtest.Guarded(t, n, func() float64 { return float64(quarter()) })
			bytes := simdtest.Guarded(t, n, func() uint8 { return uint8(rng.Uint32()) })
			moved := simdtest.Guarded(t, n, simdtest.Zero[float32])
			rounded, widened := simdtest.Guarded(t, n, simdtest.Zero[int16]), simdtest.Guarded(t, n, simdtest.Zero[int16])
			simd.Affine(moved, src, shift64, 2, 150)
			simd.Round(rounded, src, shift, 2, -100, 150)
			simd.Widen(widened, bytes)
			asFloats := simdtest.Guarded(t, n, simdtest.Zero[float32])
			for i, b := range bytes {
				asFloats[i] = float32(b)
			}
			if back := make([]int16, n); !simd.Whole(back, asFloats) || !slices.Equal(back, widened) {
				t.Fatalf("Whole of %d bytes gave %v", n, back)
			}
			asFloats[rng.IntN(n)] = []float32{-1, 0.5, 256, 1e12}[n%4]
			if simd.Whole(make([]int16, n), asFloats) {
				t.Fatalf("Whole accepted %v", asFloats)
			}
			for i := range n {
				if moved[i] != min(max(2*src[i]+float32(shift64[i]), -150), 150) ||
					float64(rounded[i]) != math.RoundToEven(float64(min(max(2*src[i]+shift[i], -100), 150))) ||
					widened[i] != int16(bytes[i]) {
					t.Fatalf("element %d of %d: %v, %v, %v", i, n, moved[i], rounded[i], widened[i])
				}
			}
		}
	})
}
