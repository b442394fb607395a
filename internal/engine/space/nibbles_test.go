package space

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/cairn-search/cairn/internal/engine/simd/simdtest"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/kernels"
)

// nibbleEncoder has the code 128 + x for a coordinate x.
func nibbleEncoder(t *testing.T, dim int) *Encoder {
	width := NibbleWidth(dim)
	e := &Encoder{
		Dim: dim, Width: width, Geometry: kernels.L2, Rounded: true, Nibbles: true,
		Scale: 1, Shift: make([]float64, dim), Gain: 1, Offset: slices.Repeat([]float32{zeroCode}, width),
	}
	must.OK(t, e.Check())
	e.Complete()
	return e
}

func TestNibblesAreTheNearestLevels(t *testing.T) {
	simdtest.EachTier(t, func(t *testing.T) {
		rng := rand.New(rand.NewPCG(4, 4))
		for _, dim := range []int{100, 384} {
			normal := func(deviation float64) []float32 {
				v := make([]float32, dim)
				for i := range v {
					v[i] = float32(deviation * rng.NormFloat64())
				}
				return v
			}
			e, p := nibbleEncoder(t, dim), new(Point)
			vectors := e.Vectors()
			vectors.Data = make([]byte, 2*vectors.Stride())
			var codes [2][]int16
			for row := range codes {
				v := normal(6)
				e.Row(p, v, 0)
				vectors.Store(row, p)
				codes[row] = slices.Clone(p.Listed)
				for d, x := range v {
					if level := min(max(zeroCode+x, LowestLevel), HighestLevel); math.Abs(float64(float32(codes[row][d])-level)) > 1.001 {
						t.Fatalf("%g has the code %d", x, codes[row][d])
					}
				}
				vectors.LoadCodes(p, uint32(row))
				if !slices.Equal(p.Codes, codes[row]) {
					t.Fatalf("stored %v, want %v", p.Codes, codes[row])
				}
			}
			wantScores := func(from []int16) {
				t.Helper()
				var got, want [2]float32
				vectors.Score(kernels.L2, p, nil, got[:])
				for row := range want {
					for d, x := range from {
						want[row] += float32(x-codes[row][d]) * float32(x-codes[row][d])
					}
				}
				if got != want {
					t.Errorf("%d dimensions: scores %v, want %v", dim, got, want)
				}
			}
			vectors.Load(p, 1)
			wantScores(codes[1])
			if !e.Query(p, normal(20), 1) {
				t.Fatal("the query was refused")
			}
			wantScores(p.Codes)
		}
	})
}

func TestNibblesKnowTheirRange(t *testing.T) {
	e, p := nibbleEncoder(t, 128), new(Point)
	for _, c := range []struct {
		first             float32
		clipped, rankable bool
	}{{30, false, true}, {-45, true, true}, {110, true, true}, {113, true, false}, {-1e9, true, false}} {
		v := append([]float32{c.first}, make([]float32, 127)...)
		e.Row(p, v, 0)
		if clipped, rankable := e.Clipped(p), e.Query(p, v, 1); clipped != c.clipped || rankable != c.rankable {
			t.Errorf("%+v: clipped %v, rankable %v", c, clipped, rankable)
		}
	}
	for _, spoil := range []func(*Encoder){
		func(e *Encoder) { e.Geometry = kernels.Dot },
		func(e *Encoder) { e.Float = true },
		func(e *Encoder) { e.Dim, e.Width, e.Shift, e.Offset = 64, 64, e.Shift[:64], e.Offset[:64] },
	} {
		e := nibbleEncoder(t, 128)
		spoil(e)
		if e.Check() == nil {
			t.Errorf("%+v passed", e)
		}
	}
}
