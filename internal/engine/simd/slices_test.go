package simd_test

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/simd/simdtest"
	"github.com/cairn-search/cairn/internal/section"
)

func TestStepsOfARowMatchPlainLoops(t *testing.T) {
	simdtest.EachTier(t, func(t *testing.T) {
		rng := rand.New(rand.NewPCG(5, 5))
		for n := 1; n < 70; n++ {
			someByte := func() uint8 { return uint8(rng.Uint32()) }
			a, b, bytes := simdtest.Guarded(t, n, someByte), simdtest.Guarded(t, n, someByte), simdtest.Guarded(t, n, someByte)
			codes := simdtest.Guarded(t, n, func() int16 { return int16(rng.IntN(900) - 300) })
			floats, residual := simdtest.Guarded(t, n, simdtest.Zero[float32]), slices.Clone(codes)
			simd.Narrow(bytes, codes)
			simd.Subtract(residual, a, 128, -200, 500)
			simd.Floats(floats, a)
			var dot int32
			for i := range n {
				dot += (int32(a[i]) - 128) * (int32(b[i]) - 128)
				if int16(bytes[i]) != min(max(codes[i], 0), 255) || residual[i] != min(max(codes[i]-int16(a[i])+128, -200), 500) || floats[i] != float32(a[i]) {
					t.Fatalf("place %d of %d: %d and %d became %d, %d and %g", i, n, codes[i], a[i], bytes[i], residual[i], floats[i])
				}
			}
			low, high := slices.Min(codes), slices.Max(codes)
			if !simd.Within(codes, low, high) || simd.Within(codes, low+1, high+1) || simd.Within(codes, low-1, high-1) {
				t.Errorf("the range of %v is wrong", codes)
			}
			if got := simd.CentredDot(a, b, 128); got != dot {
				t.Errorf("%d values: the product is %d, want %d", n, got, dot)
			}
			if got, want := simd.Lowest(floats), slices.Index(a, slices.Min(a)); got != want {
				t.Errorf("the lowest of %v is at %d, want %d", floats, got, want)
			}
			simd.LowBytes(bytes, floats)
			if !slices.Equal(bytes, a) {
				t.Errorf("%v came back as %v", a, bytes)
			}
			for _, c := range []struct {
				odd             float32
				asUint8, asInt8 bool
			}{{127, true, true}, {255, true, false}, {-128, false, true}, {256, false, false}, {-129, false, false},
				{0.5, false, false}, {float32(math.Copysign(0, -1)), false, false}, {1e20, false, false}} {
				clear(floats)
				at := rng.IntN(n)
				floats[at] = c.odd
				simd.LowBytes(bytes, floats)
				if u, s := simd.FitBytes(floats); u != c.asUint8 || s != c.asInt8 || s && float32(int8(bytes[at])) != c.odd {
					t.Errorf("%g at %d of %d fits uint8 %t and int8 %t, as %d", c.odd, at, n, u, s, bytes[at])
				}
			}
		}
	})
}

func TestWordsFindTheNearestToARowWithoutItsLowestBit(t *testing.T) {
	simdtest.EachTier(t, func(t *testing.T) {
		rng := rand.New(rand.NewPCG(6, 6))
		for _, size := range [][2]int{{1, 1}, {7, 5}, {32, 32}, {33, 100}, {80, 128}} {
			count, width := size[0], size[1]
			// The ends of the range are where a product could overflow.
			words := simdtest.Guarded(t, count*width, func() uint8 { return []uint8{0, 255, uint8(rng.Uint32())}[rng.IntN(3)] })
			w := simd.NewWords(words, width)
			for range 20 {
				row, distances := simdtest.Guarded(t, width, func() int16 { return int16(rng.IntN(400) - 70) }), make([]float64, count)
				for i, code := range words {
					d := float64(min(max(row[i%width], 0), 255)&^1) + 0.5 - float64(code)
					distances[i/width] += d * d
				}
				if got := w.Nearest(row); distances[got] != slices.Min(distances) {
					t.Fatalf("%d words of %d: chose %d of %v", count, width, got, distances)
				}
			}
		}
	})
}

func TestSketchesScoreAsTheirTablesSay(t *testing.T) {
	simdtest.EachTier(t, func(t *testing.T) {
		rng := rand.New(rand.NewPCG(7, 7))
		const blocks, rows = 3, simd.SketchBlock
		for _, width := range []int{32, 160, 4096} {
			data := simdtest.Guarded(t, blocks*simd.SketchBytes(width), func() uint8 { return uint8(rng.Uint32()) })
			entries := simdtest.Guarded(t, 4*width, func() uint8 { return uint8(simd.MaxSketchEntry - rng.IntN(9)) })
			var want []float32
			for block := range slices.Chunk(data, simd.SketchBytes(width)) {
				numbers := section.View[float32](block[rows*width/8:])
				for row := range rows {
					scale, bias, sum := rng.IntN(9), rng.IntN(999), 0
					numbers[row], numbers[rows+row] = float32(scale), float32(bias)
					for column := range width / 8 {
						b := int(block[rows*column+simd.SketchLane(row)])
						sum += int(entries[32*column+b%16]) + int(entries[32*column+16+b/16])
					}
					want = append(want, float32(bias+scale*(-2*sum+5)))
				}
			}
			got := simdtest.Guarded(t, len(want), simdtest.Zero[float32])
			simd.ScoreSketches(got, data, section.View[uint64](entries), -2, 5)
			if !slices.Equal(got, want) {
				t.Errorf("%d bits: got %v, want %v", width, got, want)
			}
		}
	})
}
