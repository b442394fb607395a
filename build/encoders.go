package build

import (
	"math"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/kernels"
)

const (
	// centringRows is how many rows give the medians. The centre need only be rough, and each
	// dimension costs a sort of them.
	centringRows = 256

	// A row is wild if it lies more than wildRowRatio times as far from the centre as the row at
	// wildRowPerMille. The codes' range leaves such rows out: clipping a few costs less than coarser
	// codes for all the others.
	wildRowRatio    = 3
	wildRowPerMille = 995

	// minCodeRange and minAxisWeight stand in for a zero that would be divided by, as when all the rows
	// are equal.
	minCodeRange  = 1e-30
	minAxisWeight = 1e-6

	// A walk can read float32 originals as they are if the squares of their differences neither
	// underflow nor overflow. These bound the encoder's Scale, which is one over the rows' usual distance
	// from their centre, and the longest norm.
	minPlainScale = 1e-9
	maxPlainScale = 1e9
	maxPlainNorm  = 1e15
)

// identity returns an encoder whose first step changes nothing.
func identity(dim int, geometry kernels.Metric) *space.Encoder {
	return &space.Encoder{Dim: dim, Width: space.Padded(dim), Geometry: geometry, Scale: 1, Shift: make([]float64, dim)}
}

// centred returns an encoder that moves the sample to the origin and to about unit length. Medians
// keep a few wild rows from deciding either.
func centred(sample [][]float32, geometry kernels.Metric) *space.Encoder {
	sample = sample[:min(len(sample), centringRows)]
	e := identity(len(sample[0]), geometry)
	gains := make([]float64, len(sample))   // what each row is multiplied by first
	column := make([]float64, len(sample))  // one dimension of every row
	squares := make([]float64, len(sample)) // each row's squared distance from the centre
	for i, v := range sample {
		gains[i] = 1
		if geometry == kernels.Cosine {
			gains[i] /= math.Sqrt(kernels.SquaredNorm(v))
		}
	}
	for d := range e.Shift {
		for i, v := range sample {
			column[i] = float64(v[d]) * gains[i]
		}
		slices.Sort(column)
		e.Shift[d] = -column[len(column)/2]
		for i, v := range sample {
			x := float64(v[d])*gains[i] + e.Shift[d]
			squares[i] += x * x
		}
	}
	squares = slices.DeleteFunc(squares, func(x float64) bool { return x == 0 })
	slices.Sort(squares)
	if len(squares) > 0 {
		e.Scale = 1 / math.Sqrt(squares[len(squares)/2])
	}
	for d := range e.Shift {
		e.Shift[d] *= e.Scale
	}
	return e
}

// placed returns the sample after e's first two steps, without rows far beyond the rest.
func placed(e *space.Encoder, sample [][]float32) [][]float32 {
	var p space.Point
	rows := make([][]float32, len(sample))
	squares := make([]float64, len(sample))
	for i, v := range sample {
		rows[i] = slices.Clone(e.Place(&p, v, kernels.SquaredNorm(v)))
		squares[i] = kernels.SquaredNorm(rows[i])
	}
	slices.Sort(squares)
	limit := wildRowRatio * wildRowRatio * squares[len(squares)*wildRowPerMille/1000]
	// Under inner products the longest rows are the answers. And if nearly all rows lie at the centre,
	// only the others can give a range.
	if e.Geometry == kernels.Dot || limit == 0 {
		return rows
	}
	return slices.DeleteFunc(rows, func(y []float32) bool { return kernels.SquaredNorm(y) > limit })
}

// bounds returns each coordinate's lowest and highest value.
func bounds(rows [][]float32) (low, high []float32) {
	low, high = slices.Clone(rows[0]), slices.Clone(rows[0])
	for _, y := range rows {
		for d, x := range y {
			low[d], high[d] = min(low[d], x), max(high[d], x)
		}
	}
	return low, high
}

// quantised returns e with one gain that fits every coordinate of the sample into a byte.
func quantised(e space.Encoder, sample [][]float32) *space.Encoder {
	low, high := bounds(placed(&e, sample))
	widest := float32(minCodeRange)
	for d := range low {
		widest = max(widest, high[d]-low[d])
	}
	e.Gain = space.MaxCode / widest
	e.Offset = make([]float32, e.Width)
	const middleCode = space.MaxCode / 2.0
	for d := range low {
		e.Offset[d] = middleCode - (low[d]+high[d])/2*e.Gain
	}
	e.Rounded = !e.Float
	return &e
}

// A level's width, in standard deviations, that loses least of a normal distribution (Max, 1960), and multiples of
// it to try for data with other tails.
const normalLevelWidth = 0.3352

var levelWidthFactors = []float32{0.85, 1, 1.2, 1.5}

// levelFitRows is enough to tell those apart.
const levelFitRows = 128

// inNibbles returns e with the 16 levels that move the sample least. It returns nil if they would clip so many
// rows that updates would soon give way to a full build.
func inNibbles(e space.Encoder, sample [][]float32) *space.Encoder {
	used := min(e.Width, e.Dim)
	e.Nibbles, e.Rounded, e.Width = true, true, space.NibbleWidth(e.Width)
	rows := placed(&e, sample[:min(len(sample), pcaRows)])
	means := make([]float32, e.Width)
	var squares float64
	for _, y := range rows {
		blas.Saxpy(e.Width, 1/float32(len(rows)), y, 1, means, 1)
		squares += kernels.SquaredNorm(y) / float64(len(rows))
	}
	deviation := float32(math.Sqrt(max(squares-kernels.SquaredNorm(means), minCodeRange) / float64(used)))

	var p space.Point
	var best space.Encoder
	var least float64
	for i, factor := range levelWidthFactors {
		e.Gain = 2 / (factor * normalLevelWidth * deviation)
		e.Offset = slices.Repeat([]float32{space.LowestLevel}, e.Width) // padding lies on a level, and adds nothing
		for d, mean := range means[:used] {
			e.Offset[d] = (space.LowestLevel+space.HighestLevel)/2 - mean*e.Gain
		}
		e.Complete()
		var moved float64
		for _, v := range sample[:min(len(sample), levelFitRows)] {
			e.Row(&p, v, e.RowNorm(v))
			// Rounding the codes adds to the error that is measured from them.
			moved += float64(p.LevelError()-float32(used)/12) / float64(e.Gain*e.Gain)
		}
		if i == 0 || moved < least {
			best, least = e, moved
		}
	}
	clipped := 0
	for _, v := range sample {
		best.Row(&p, v, best.RowNorm(v))
		if best.Clipped(&p) {
			clipped++
		}
	}
	if clipped*rowsPerClipped > len(sample) {
		return nil
	}
	return &best
}

// lossless returns an encoder for whole numbers that span at most a byte. It rounds nothing.
func lossless(sample [][]float32, geometry kernels.Metric) *space.Encoder {
	e := identity(len(sample[0]), geometry)
	lows, highs := bounds(sample)
	low, high := min(slices.Min(lows), 0), slices.Max(highs)
	// Signed bytes that are too spread to be stretched get the whole range, which no later row can leave.
	if low < 0 && high-low > math.MaxInt8 {
		low, high = math.MinInt8, math.MaxInt8
	}
	// Small numbers are stretched, so that RVQ words can lie between them.
	e.Gain = float32(int(space.MaxCode / max(high-low, 1)))
	e.Offset = make([]float32, e.Width)
	for d := range e.Dim {
		e.Offset[d] = -low * e.Gain
	}
	return e
}

// floating returns an encoder for a walk on float32. Its codes serve the inverted lists alone.
func floating(s *rowStats, centre *space.Encoder) *space.Encoder {
	e := *centre
	plain := e.Geometry == kernels.L2 || e.Geometry == kernels.L1
	if plain && e.Scale > minPlainScale && e.Scale < maxPlainScale && s.longest < maxPlainNorm {
		e = *identity(e.Dim, e.Geometry) // the originals will do
	}
	e.Float = true
	return quantised(e, s.sample)
}

// projected returns an encoder onto the span of the given axes.
func projected(e space.Encoder, sample, axes [][]float32) *space.Encoder {
	axes = rotated(axes)
	largest := float32(0)
	for _, axis := range axes {
		largest = max(largest, slices.Max(axis), -slices.Min(axis))
	}
	e.Width = len(axes) + 1
	e.AxisUnit = max(largest, minAxisWeight) / math.MaxInt8
	for _, axis := range append(axes, make([]float32, len(axes[0]))) {
		for _, x := range axis {
			e.Projection = append(e.Projection, uint8(rvq.Zero+math.Round(float64(x/e.AxisUnit))))
		}
	}
	e.MaxResidual = maxResidual(placed(&e, sample[:min(len(sample), centringRows)]))
	return quantised(e, sample)
}

// quartilesToOutlying leaves out about three in 10,000 of a normal distribution.
const quartilesToOutlying = 5

// maxResidual goes by the middle of some projected rows, so that outlying ones among them do not raise it.
func maxResidual(rows [][]float32) float32 {
	residuals := make([]float32, len(rows))
	for i, y := range rows {
		residuals[i] = y[len(y)-1]
	}
	slices.Sort(residuals)
	median := quantile(residuals, 0.5)
	return median + quartilesToOutlying*(quantile(residuals, 0.75)-median)
}
