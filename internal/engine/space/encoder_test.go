package space

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/simd/simdtest"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/kernels"
)

const (
	testDim  = 45  // not a multiple of any kernel's step
	zeroCode = 128 // where these encoders put zero
)

// plainEncoder fits a byte to coordinates of up to ±extent. No step of it is the identity.
func plainEncoder(geometry kernels.Metric, extent float64) *Encoder {
	return &Encoder{
		Dim: testDim, Width: Padded(testDim), Geometry: geometry, Rounded: true,
		Scale:  0.5 / extent,
		Shift:  slices.Repeat([]float64{0.1}, testDim),
		Gain:   200,
		Offset: slices.Repeat([]float32{zeroCode}, Padded(testDim)),
	}
}

// projectingEncoder has the first axes dimensions as its axes.
func projectingEncoder(axes int) *Encoder {
	e := plainEncoder(kernels.L2, 1)
	clear(e.Shift)
	e.Width = axes + 1
	e.Gain = 50 // leaves room for the length of what the axes miss
	e.Offset = e.Offset[:e.Width]
	e.AxisUnit = 1.0 / 127
	e.Projection = slices.Repeat([]uint8{zeroCode}, e.Width*Padded(testDim))
	for axis := range axes {
		e.Projection[axis*Padded(testDim)+axis] += 127
	}
	return e
}

// uniform returns a vector whose coordinates lie within ±extent.
func uniform(rng *rand.Rand, extent float32) []float32 {
	v := make([]float32, testDim)
	for i := range v {
		v[i] = extent * (2*rng.Float32() - 1)
	}
	return v
}

func withNorm(v []float32, norm float64) []float32 {
	gain := float32(norm / math.Sqrt(kernels.SquaredNorm(v)))
	for i := range v {
		v[i] *= gain
	}
	return v
}

// estimates returns the walk's distances from a query to rows, in the metric's own unit.
func estimates(t *testing.T, e *Encoder, query []float32, rows [][]float32) (out []float64) {
	t.Helper()
	must.OK(t, e.Check())
	var p Point
	vectors := e.Vectors()
	vectors.Data = make([]byte, len(rows)*vectors.Stride())
	for i, v := range rows {
		e.Row(&p, v, kernels.SquaredNorm(v))
		vectors.Store(i, &p)
	}
	if !e.Query(&p, query, kernels.SquaredNorm(query)) {
		t.Fatal("an ordinary query was refused")
	}
	scores := make([]float32, vectors.Len())
	vectors.Score(e.Geometry, &p, nil, scores)
	for _, score := range scores {
		out = append(out, float64(score)*p.Unit)
	}
	return out
}

func spread(values []float64) float64 { return slices.Max(values) - slices.Min(values) }

func TestWalkDistancesAreTrueOnesPlusAConstant(t *testing.T) {
	simdtest.EachTier(t, func(t *testing.T) {
		for _, c := range []struct {
			metric, geometry kernels.Metric
			extent, radius   float64
		}{
			{metric: kernels.L2, geometry: kernels.L2, extent: 7},
			{metric: kernels.L1, geometry: kernels.L1, extent: 7},
			{metric: kernels.Dot, geometry: kernels.Dot, extent: 7},
			{metric: kernels.Cosine, geometry: kernels.Cosine, extent: 0.35},
			{metric: kernels.Dot, geometry: kernels.Cosine, extent: 0.35, radius: 3},
		} {
			// The errors may span this share of what the true distances do.
			for float, tolerance := range map[bool]float64{false: 0.03, true: 1e-5} {
				rng := rand.New(rand.NewPCG(1, 2))
				e := plainEncoder(c.geometry, c.extent)
				e.Radius = c.radius
				e.Float = float
				query := uniform(rng, 7)
				rows := make([][]float32, 100)
				for i := range rows {
					rows[i] = uniform(rng, 7)
					if e.OnSphere() {
						withNorm(rows[i], c.radius)
					}
				}
				var truths, errs []float64
				for i, estimate := range estimates(t, e, query, rows) {
					truths = append(truths, distance(c.metric, query, rows[i]))
					errs = append(errs, estimate-truths[i])
				}
				if !(spread(errs) <= tolerance*spread(truths)) {
					t.Errorf("%+v, float %t: the errors span %g, and the distances %g", c, float, spread(errs), spread(truths))
				}
			}
		}
	})
}

func TestProjectionKeepsCoordinatesAndTheLengthOfTheRest(t *testing.T) {
	const axes = 31
	simdtest.EachTier(t, func(t *testing.T) {
		rng := rand.New(rand.NewPCG(3, 4))
		e := projectingEncoder(axes)
		must.OK(t, e.Check())
		var p Point
		for _, extent := range []float32{1, 1e-6, 1e6, 0} {
			v := uniform(rng, extent)
			want := append(slices.Clone(v[:axes]), float32(math.Sqrt(kernels.SquaredNorm(v[axes:]))))
			for i, y := range e.Place(&p, v, kernels.SquaredNorm(v)) {
				if got := float64(y) / e.Scale; !(math.Abs(got-float64(want[i])) <= 1e-3*float64(extent)+1e-12) {
					t.Errorf("extent %g: coordinate %d is %g, want %g", extent, i, got, want[i])
				}
			}
		}
	})
}

func TestOverlapChangesOnlyWhatTheWalkSeesOfAQuery(t *testing.T) {
	e := projectingEncoder(31)
	v := uniform(rand.New(rand.NewPCG(5, 6)), 1)
	var row, query Point
	e.Row(&row, v, kernels.SquaredNorm(v))
	last := e.Width - 1
	for _, overlap := range []float32{0, 0.4, 1} {
		e.Overlap = overlap
		want := slices.Clone(row.Codes)
		want[last] = zeroCode + int16(math.Round(float64(overlap)*float64(row.Codes[last]-zeroCode)))
		ok := e.Query(&query, v, kernels.SquaredNorm(v))
		if !ok || !slices.Equal(query.Codes, want) || !slices.Equal(query.Listed, row.Codes) {
			t.Errorf("overlap %g: the walk gets %v and the lists %v, want %v and %v", overlap, query.Codes, query.Listed, want, row.Codes)
		}
	}
}

func TestQueriesThatOnlyAScanCanRankAreRefused(t *testing.T) {
	for _, c := range []struct {
		geometry kernels.Metric
		float    bool
		first    float32 // the other coordinates are zero
		want     bool
	}{
		{geometry: kernels.L2, first: 0, want: true},
		{geometry: kernels.Cosine, first: 0},
		{geometry: kernels.Dot, first: 0},
		{geometry: kernels.L2, first: 10, want: true}, // outside a byte, but within CodeRange
		{geometry: kernels.L2, first: 1e4},
		{geometry: kernels.L1, first: -1e4},
		{geometry: kernels.L2, first: 1e4, float: true, want: true},
		{geometry: kernels.Dot, first: 1e18, want: true},
	} {
		e := plainEncoder(c.geometry, 1)
		e.Float = c.float
		v := make([]float32, testDim)
		v[0] = c.first
		if got := e.Query(new(Point), v, kernels.SquaredNorm(v)); got != c.want {
			t.Errorf("%+v: got %t", c, got)
		}
	}
}

func TestReachKeepsSumsWithinAnInt32(t *testing.T) {
	for dim := 1; dim <= MaxWidth; dim++ {
		width := Padded(dim)
		low, high := CodeRange(width)
		farthest := max(int64(high), MaxCode-int64(low))
		if width < dim || width%WidthStep != 0 || low >= 0 || high <= MaxCode || farthest*farthest*int64(width) > math.MaxInt32 {
			t.Fatalf("%d dimensions are padded to %d, with codes from %d to %d", dim, width, low, high)
		}
	}
}

func TestStoreClipsCodesToAByte(t *testing.T) {
	vectors := Vectors{Width: 4, Data: make([]byte, 8)}
	vectors.Store(1, &Point{Codes: []int16{-300, 7, 255, 256}})
	var p Point
	vectors.Load(&p, 1)
	if !slices.Equal(p.Codes, []int16{0, 7, 255, 255}) || slices.Max(vectors.Row(0)) != 0 {
		t.Errorf("stored %v, and loaded %v", vectors.Data, p.Codes)
	}
}

func TestASphereHoldsOnlyRowsOfItsRadius(t *testing.T) {
	sphere := Encoder{Radius: 3}
	var anywhere Encoder
	for norm, want := range map[float64]bool{3: true, 3.003: true, 2.997: true, 3.03: false, 2.97: false, 0: false} {
		if sphere.CanRank(norm*norm) != want || !anywhere.CanRank(norm*norm) {
			t.Errorf("norm %g: want %t on the sphere, and true without one", norm, want)
		}
	}
}

func TestQuantisationErrorIsToldFromDistance(t *testing.T) {
	for _, geometry := range metrics {
		e := plainEncoder(geometry, 1)
		centre := withNorm(uniform(rand.New(rand.NewPCG(7, 8)), 1), 1)
		// One step of a code is 0.01.
		for extent, want := range map[float32]bool{0.001: true, 0.2: false} {
			var p Point
			vectors := e.Vectors()
			scores := make([]float32, 20)
			vectors.Data = make([]byte, len(scores)*vectors.Stride())
			rng := rand.New(rand.NewPCG(9, 10))
			for row := range scores {
				v := uniform(rng, extent)
				for i := range v {
					v[i] += centre[i]
				}
				e.Row(&p, v, kernels.SquaredNorm(v))
				vectors.Store(row, &p)
			}
			e.Query(&p, centre, 1)
			vectors.Score(geometry, &p, nil, scores)
			var pool simd.Pool
			pool.Reset(len(scores))
			pool.Merge(simd.Sequence[:len(scores)], scores)
			for _, rounded := range []bool{true, false} {
				e.Rounded = rounded
				if got := e.WithinQuantisationError(pool.Filled()); got != (want && rounded) {
					t.Errorf("geometry %d, rows within %g, rounded %t: got %t", geometry, extent, rounded, got)
				}
			}
		}
	}
}

func TestCheckRefusesPartsThatDoNotFit(t *testing.T) {
	for name, damage := range map[string]func(*Encoder){
		"no dimensions":    func(e *Encoder) { e.Dim = 0 },
		"another width":    func(e *Encoder) { e.Width++ },
		"a short shift":    func(e *Encoder) { e.Shift = e.Shift[1:] },
		"a short offset":   func(e *Encoder) { e.Offset = e.Offset[1:] },
		"unknown geometry": func(e *Encoder) { e.Geometry = kernels.L1 + 1 },
		"no gain":          func(e *Encoder) { e.Gain = 0 },
		"a NaN scale":      func(e *Encoder) { e.Scale = math.NaN() },
		"an extra weight":  func(e *Encoder) { e.Projection = append(e.Projection, 0) },
	} {
		for _, e := range []*Encoder{plainEncoder(kernels.L2, 1), projectingEncoder(31)} {
			t.Run(fmt.Sprintf("%s at width %d", name, e.Width), func(t *testing.T) {
				must.OK(t, e.Check())
				damage(e)
				must.Say(t, e.Check(), "do not fit")
			})
		}
	}
}
