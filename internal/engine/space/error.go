package space

import (
	"math"

	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/kernels"
)

// This file says how far the walk's distances can be trusted.

// Distances in the walk that are too small to trust. Rounding moves each code by up to half a step, so
// two rows that differ by about one step in each coordinate may come in either order. Higher bounds
// would make more searches widen their beam or measure truly; lower ones would trust more noise.
const (
	noiseL1 = 1 // for each coordinate
	noiseL2 = 2 // for each coordinate, squared
	// noiseDot bounds the difference between two products. Rounding moves one by about 0.3 of the
	// query's length, so this is about three times that.
	noiseDot = amplitude
	// minDotCandidates is how many products it takes to tell: a few may lie close together by chance.
	minDotCandidates = 8
)

// WithinQuantisationError reports whether candidates, nearest first, lie so close to the query that
// rounding, and not true distance, decided who is among them.
func (e *Encoder) WithinQuantisationError(pool []simd.Entry) bool {
	if !e.Rounded || len(pool) == 0 {
		return false
	}
	farthest := pool[len(pool)-1].Dist()
	coordinates := float32(min(e.Dim, e.Width))
	switch e.Geometry {
	case kernels.Dot:
		return len(pool) >= minDotCandidates && farthest-pool[0].Dist() < noiseDot
	case kernels.L1:
		return farthest < noiseL1*coordinates
	}
	return farthest < noiseL2*coordinates
}

// levelVariance is that of the error in one code of a row of nibbles, whose levels are two codes apart.
const levelVariance = 1.0 / 3

// LevelDeviation returns the standard deviation of the error that nibbles give to a distance in the walk. It grows with the
// distance, so the codes rank most roughly for a query that is far from every row. It is zero for wider codes.
func (e *Encoder) LevelDeviation(distance float32) float64 {
	if !e.Nibbles {
		return 0
	}
	return 2 * math.Sqrt(levelVariance*float64(distance))
}

// OutlyingRows lists the rows of which the projection misses more than MaxResidual, as far as their codes show.
func (e *Encoder) OutlyingRows(v *Vectors) (rows []uint32) {
	highest := float32(MaxCode)
	if e.Nibbles {
		highest = HighestLevel
	}
	limit := min(e.MaxResidual*e.Gain+1, highest-e.Offset[e.Width-1]) // 1 is the most that rounding adds
	for row := range uint32(v.Len()) {
		if e.residual(v, row) >= limit {
			rows = append(rows, row)
		}
	}
	return rows
}

// residual returns the length of what the projection misses of a row, in codes.
func (e *Encoder) residual(v *Vectors, row uint32) float32 {
	code := v.Row(int(row))[v.Stride()-1]
	if e.Nibbles {
		code = LowestLevel + 2*(code>>4)
	}
	return float32(code) - e.Offset[e.Width-1]
}

// LeastDistance returns the true distance from a query to a row, given the walk's, if what the projection misses of
// the two lies in one direction.
func (e *Encoder) LeastDistance(p *Point, v *Vectors, row uint32, distance float32) float64 {
	const deviations = 2
	query, own := p.projected[e.Width-1]*e.Gain, e.residual(v, row)
	assumed := e.Overlap*query - own
	least := float64(distance-assumed*assumed+(query-own)*(query-own)) - deviations*e.LevelDeviation(distance)
	return p.Origin + p.Unit*least
}
