package space

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/kernels"
)

var metrics = []kernels.Metric{kernels.L2, kernels.Cosine, kernels.Dot, kernels.L1}

// distance is the definition of each metric.
func distance(m kernels.Metric, a, b []float32) float64 {
	var squares, absolutes, product, aa, bb float64
	for i := range a {
		x, y := float64(a[i]), float64(b[i])
		squares += (x - y) * (x - y)
		absolutes += math.Abs(x - y)
		product += x * y
		aa += x * x
		bb += y * y
	}
	switch m {
	case kernels.Cosine:
		return 1 - product/math.Sqrt(aa*bb)
	case kernels.Dot:
		return -product
	case kernels.L1:
		return absolutes
	}
	return squares
}

// survives reports whether v comes back from a kind bit for bit.
func survives(k Kind, v []float32) bool {
	back := make([]float32, len(v))
	k.Read(back, k.Append([]byte{0}, v)[1:]) // not aligned
	return slices.Equal(section.Bytes(back), section.Bytes(v))
}

func TestNarrowestIsTheFirstKindThatLosesNothing(t *testing.T) {
	edges := []float32{0, 1, 127, 128, 255, 256, -1, -128, -129, 0.5, 0.1, 2048, 2049, 65504, 65536,
		0x1p-24, 0x1p-25, 1 << 31, -1 << 31, 1 << 32, 1e30, float32(math.Copysign(0, -1))}
	kinds := []Kind{Uint8, Int8, Float16, Float32}
	chosen := map[Kind]bool{}
	for _, a := range edges {
		for _, b := range edges {
			all := []float32{a, 1, b}
			want := kinds[slices.IndexFunc(kinds, func(k Kind) bool { return survives(k, all) })]
			chosen[want] = true
			// The answer must not depend on how the values are split between vectors.
			for cut := range all {
				var m LossyKinds
				m.Add(all[:cut])
				m.Add(all[cut:])
				if got := m.Narrowest(); got != want {
					t.Errorf("%v then %v: got %v, want %v", all[:cut], all[cut:], got, want)
				}
			}
		}
	}
	if len(chosen) != len(kinds) {
		t.Errorf("only %v were ever needed", chosen)
	}
}

func TestOriginalsGiveBackRowsAndTrueDistances(t *testing.T) {
	const dim = 37
	var rng *rand.Rand
	for kind, value := range map[Kind]func() float32{
		Float32: func() float32 { return float32(rng.NormFloat64()) },
		Float16: func() float32 { return float32(rng.IntN(2000)-1000) / 64 },
		Uint8:   func() float32 { return float32(rng.IntN(256)) },
		Int8:    func() float32 { return float32(rng.IntN(256) - 128) },
	} {
		rng = rand.New(rand.NewPCG(1, uint64(kind)))
		o := Originals{Kind: kind}
		rows := make([][]float32, 10)
		for i := range rows {
			for range dim {
				rows[i] = append(rows[i], value())
			}
			o.Data = kind.Append(o.Data, rows[i])
		}
		if want := len(rows) * dim * kind.Size(); len(o.Data) != want {
			t.Fatalf("%v: %d bytes, want %d", kind, len(o.Data), want)
		}
		ids := []uint32{9, 0, 4}
		back := make([]float32, dim)
		dists := make([]float64, len(ids))
		for _, m := range metrics {
			o.Score(m, rows[1], kernels.SquaredNorm(rows[1]), ids, dists)
			for i, id := range ids {
				o.Read(back, int(id))
				want := distance(m, rows[1], rows[id])
				if !slices.Equal(back, rows[id]) || math.Abs(dists[i]-want) > 1e-12*math.Abs(want) {
					t.Errorf("%v, metric %d: row %d is %v at %g, want %v at %g", kind, m, id, back, dists[i], rows[id], want)
				}
			}
		}
	}
}
