package build

import (
	"math"

	"gonum.org/v1/gonum/blas/gonum"

	"github.com/cairn-search/cairn/internal/spill"
	"github.com/cairn-search/cairn/kernels"
)

var blas gonum.Implementation

const (
	// pcaRounds is how often the axes are refined. Each round costs two passes over the rows, and the
	// result is measured on true neighbours, so rough axes can only lose to another encoding.
	pcaRounds = 3
	// multiplyStep is how many rows of the right matrix stay in the cache while the left one passes.
	multiplyStep = 16

	// What Gram-Schmidt leaves of a vector is only rounding if its square is below minSurvivingShare of
	// what it was, which is a few float32 roundings of its length. minSurvivingSquare keeps one over its
	// length well within a float32.
	minSurvivingShare  = 1e-13
	minSurvivingSquare = 1e-60
)

// principalAxes returns orthonormal axes along which centred rows vary most, roughly in order.
//
// It uses subspace iteration: a full eigendecomposition takes seconds at a thousand dimensions, and
// only the span matters here.
func (j *job) principalAxes(rows [][]float32, count int) ([][]float32, error) {
	n, dim := len(rows), len(rows[0])
	byRow := spill.Make[float32](j.arena, n*dim)
	byColumn := spill.Make[float32](j.arena, n*dim)
	defer spill.Free(j.arena, byRow)
	defer spill.Free(j.arena, byColumn)
	for i, y := range rows {
		copy(byRow[i*dim:], y)
		for d, x := range y {
			byColumn[d*n+i] = x
		}
	}
	// An axis is a weighted sum of the rows. The weights start at random, and are from then on the rows'
	// coordinates along the last round's axis.
	axes := gaussian(count, dim)
	weights := gaussian(count, n)
	for round := range pcaRounds {
		if round > 0 {
			if err := j.multiply(weights, axes, byRow); err != nil {
				return nil, err
			}
		}
		if err := j.multiply(axes, weights, byColumn); err != nil {
			return nil, err
		}
		orthonormalise(axes)
	}
	return axes, nil
}

// multiply sets out[a][b] to minus the product of left[a] and row b of right. The sign comes from the
// kernel, and does not change the space that the results span.
func (j *job) multiply(out, left [][]float32, right []float32) error {
	width := len(left[0])
	return j.ranges(len(right)/width, multiplyStep, func() func(int, int) error {
		return func(low, high int) error {
			for a, v := range left {
				kernels.Floats(kernels.Dot, v, right[low*width:], nil, out[a][low:high])
			}
			return nil
		}
	})
}

// gaussian returns count vectors of normal random numbers, always the same for one dimension.
func gaussian(count, dim int) [][]float32 {
	rng := seeded(dim)
	rows := make([][]float32, count)
	for i := range rows {
		rows[i] = make([]float32, dim)
		for d := range rows[i] {
			rows[i][d] = float32(rng.NormFloat64())
		}
	}
	return rows
}

// orthonormalise is Gram-Schmidt. A vector that lies in the span of those before it becomes zero.
func orthonormalise(vectors [][]float32) {
	for i, v := range vectors {
		before := kernels.SquaredNorm(v)
		// One pass leaves errors as large as the part that survives it, when that part is small.
		for range 2 {
			for _, u := range vectors[:i] {
				blas.Saxpy(len(v), -blas.Sdot(len(v), u, 1, v, 1), u, 1, v, 1)
			}
		}
		if left := kernels.SquaredNorm(v); left > minSurvivingShare*before && left > minSurvivingSquare {
			blas.Sscal(len(v), float32(1/math.Sqrt(left)), v, 1)
		} else {
			clear(v)
		}
	}
}

// rotated mixes axes at random, so that each carries about the same variance and one gain suits all.
func rotated(axes [][]float32) [][]float32 {
	rotation := gaussian(len(axes), len(axes))
	orthonormalise(rotation)
	out := make([][]float32, len(axes))
	for i, weights := range rotation {
		out[i] = make([]float32, len(axes[0]))
		for a, axis := range axes {
			blas.Saxpy(len(axis), weights[a], axis, 1, out[i], 1)
		}
	}
	return out
}
