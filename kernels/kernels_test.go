package kernels

import (
	"bytes"
	"cmp"
	"math"
	"math/rand/v2"
	"testing"

	"github.com/x448/float16"

	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/simd/simdtest"
	"github.com/cairn-search/cairn/internal/section"
)

var awkwardLengths = []int{1, 2, 3, 4, 5, 7, 8, 9, 15, 16, 17, 31, 32, 33, 63, 64, 65, 100, 127, 128, 129, 784, 1031}

// definition is a metric written as plainly as possible.
func definition(m Metric, a, b []float64) float64 {
	var l2, l1, dot, aa, bb float64
	for i := range a {
		l2 += (a[i] - b[i]) * (a[i] - b[i])
		l1 += math.Abs(a[i] - b[i])
		dot, aa, bb = dot+a[i]*b[i], aa+a[i]*a[i], bb+b[i]*b[i]
	}
	return [...]float64{l2, 1 - dot/math.Sqrt(aa*bb), -dot, l1}[m]
}

func wide[T section.Number](v []T) []float64 {
	out := make([]float64, len(v))
	for i, x := range v {
		out[i] = float64(x)
		if h, ok := any(x).(Half); ok {
			out[i] = float64(float16.Frombits(uint16(h)).Float32())
		}
	}
	return out
}

// check compares a kernel on every tier with the portable one, and both with the definition.
func check[Q, R section.Number, D float32 | float64](t *testing.T, f func(Metric, []Q, []R, []uint32, []D),
	nextQ func() Q, nextR func() R, cosine Metric, tolerance float64) {
	simdtest.EachTier(t, func(t *testing.T) {
		const n = 70
		rng := rand.New(rand.NewPCG(1, 1))
		for _, dim := range awkwardLengths {
			q, rows := simdtest.Guarded(t, dim, nextQ), simdtest.Guarded(t, n*dim, nextR)
			for _, count := range []int{1, 2, 3, 4, 5, n} {
				ids := simdtest.Guarded(t, count, func() uint32 { return rng.Uint32N(n) })
				ids[0] = n - 1
				if count == n && dim%2 == 0 {
					ids = nil
				}
				got, portable := simdtest.Guarded(t, count, func() D { return 7 }), make([]D, count)
				for m, meaning := range []Metric{L2, cosine, Dot, L1} {
					f(Metric(m), q, rows, ids, got)
					tier := simd.Active
					simd.Active = simd.Portable
					f(Metric(m), q, rows, ids, portable)
					simd.Active = tier
					for i := range got {
						id := i
						if ids != nil {
							id = int(ids[i])
						}
						want := definition(meaning, wide(q), wide(rows[id*dim:][:dim]))
						slack := tolerance * (math.Abs(want) + float64(dim))
						if !(math.Abs(float64(got[i]-portable[i])) <= slack && math.Abs(float64(got[i])-want) <= slack) {
							t.Fatalf("metric %d, dim %d, row %d of %d: got %v, portable %v, want %v", m, dim, i, count, got[i], portable[i], want)
						}
					}
				}
			}
		}
	})
}

func TestKernelsMatchTheirDefinitions(t *testing.T) {
	rng := rand.New(rand.NewPCG(2, 2))
	normal := func() float32 { return float32(rng.NormFloat64()) }
	byteValue := func() uint8 { return uint8(1 + rng.IntN(255)) }
	t.Run("codes", func(t *testing.T) {
		check(t, Codes, func() int16 { return int16(rng.IntN(900) - 200) }, byteValue, L2, 2e-7)
	})
	t.Run("codes of a query that fits bytes", func(t *testing.T) {
		check(t, Codes, func() int16 { return int16(rng.IntN(256)) }, byteValue, L2, 2e-7)
	})
	t.Run("floats", func(t *testing.T) { check(t, Floats, normal, normal, L2, 1e-5) })
	t.Run("float32", func(t *testing.T) { check(t, Exact[float32], normal, normal, Cosine, 1e-13) })
	t.Run("uint8", func(t *testing.T) { check(t, Exact[uint8], normal, byteValue, Cosine, 1e-12) })
	t.Run("int8", func(t *testing.T) {
		check(t, Exact[int8], normal, func() int8 { return int8(byteValue()) }, Cosine, 1e-12)
	})
	t.Run("half", func(t *testing.T) {
		// A third of these are subnormal.
		check(t, Exact[Half], normal, func() Half { return Half(1+rng.IntN(3071)) | Half(rng.IntN(2)<<15) }, Cosine, 1e-13)
	})
}

func TestNibbles(t *testing.T) {
	simdtest.EachTier(t, func(t *testing.T) {
		const n = 9
		rng := rand.New(rand.NewPCG(3, 3))
		for _, width := range []int{128, 384, 16384} {
			for _, extreme := range []int8{0, MinNibbleQuery, MaxNibbleQuery} {
				q := simdtest.Guarded(t, width, func() int8 { return cmp.Or(extreme, int8(MinNibbleQuery+rng.IntN(240))) })
				rows := simdtest.Guarded(t, n*width/2, func() uint8 { return uint8(rng.Uint32()) })
				copy(rows, bytes.Repeat([]byte{0xff}, width/2))
				ids, got := []uint32{n - 1, 0, 3, 3, 5, 1}, simdtest.Guarded(t, 6, simdtest.Zero[float32])
				Nibbles(q, rows, ids, got)
				for i, id := range ids {
					want := 0
					for d, x := range q {
						value := 2 * int(rows[int(id)*width/2+d/128*64+d%64]>>(d/64%2*4)&0x0f)
						want += (value-int(x))*(value-int(x)) - int(x)*int(x)
					}
					if got[i] != float32(want) {
						t.Fatalf("width %d, row %d: got %v, want %d", width, id, got[i], want)
					}
				}
			}
		}
	})
}

func TestExactHoldsAtExtremes(t *testing.T) {
	simdtest.EachTier(t, func(t *testing.T) {
		for _, x := range []float32{1e-44, 1e-25, 0.3, 1e19} {
			v, out := make([]float32, 37), make([]float64, 1)
			for i := range v {
				v[i] = x * float32(1+i%2) / 2
			}
			Exact(Cosine, v, v, nil, out)
			if out[0] != 0 {
				t.Errorf("cosine of %g with itself = %g", x, out[0])
			}
			want := definition(L2, wide(v), make([]float64, 37))
			Exact(L2, v, make([]uint8, 37), nil, out)
			if math.Abs(out[0]/want-1) > 1e-14 {
				t.Errorf("norm of %g = %g, want %g", x, out[0], want)
			}
		}
	})
}

func TestRowOutOfRangePanics(t *testing.T) {
	simdtest.EachTier(t, func(t *testing.T) {
		defer func() {
			if recover() == nil {
				t.Error("no panic")
			}
		}()
		Codes(L2, make([]int16, 64), make([]uint8, 128, 256), []uint32{0, 2}, make([]float32, 2))
	})
}

func BenchmarkCodes(b *testing.B) {
	q, rows, out := make([]int16, 128), make([]uint8, 256*128), make([]float32, 256)
	b.SetBytes(int64(len(rows)))
	for b.Loop() {
		Codes(L2, q, rows, nil, out)
	}
}
