package space

import (
	"errors"
	"math"

	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/kernels"
)

const (
	// MaxWidth bounds the length of a vector and of its code.
	MaxWidth = 16384
	// amplitude is the length of a vector rounded to int16 for inner products with bytes. Their sums
	// then fit an int32 at any width.
	amplitude = 32000
	// floatLimit keeps the sums of squares of a walk on float32 finite.
	floatLimit = 1e15
	// radiusSlack is how far, as a share, a norm may be from Radius.
	radiusSlack = 2e-3
)

// Encoder maps vectors into the walk's space, in three steps:
//
//  1. y = x·Scale + Shift, after dividing x by its norm if Geometry is Cosine. A walk on float32 reads y.
//  2. With a Projection, y is replaced by its first Width−1 coordinates along those axes, followed
//     by the length of what they miss.
//  3. code = y·Gain + Offset, rounded.
type Encoder struct {
	Dim   int `json:"dim"`
	Width int `json:"width"`
	// Geometry is the metric that the walk imitates. It is the index's own, except that inner
	// products with rows of one norm, Radius, are walked as Cosine.
	Geometry kernels.Metric `json:"geometry"`
	Radius   float64        `json:"radius,omitempty"`
	Float    bool           `json:"float,omitempty"`
	Scale    float64        `json:"scale"`
	Gain     float32        `json:"gain"`
	// AxisUnit is what one step of a Projection byte stands for. The byte 128 is zero.
	AxisUnit float32 `json:"axis_unit,omitempty"`
	// Overlap is the cosine expected between what the axes miss of a query and of a near row. A
	// query's last coordinate is multiplied by it.
	Overlap float32 `json:"overlap,omitempty"`
	// Rounded is set if the walk reads codes that rounding has moved.
	Rounded bool `json:"rounded,omitempty"`

	Shift      []float64 `json:"-"` // Dim
	Offset     []float32 `json:"-"` // Width
	Projection []uint8   `json:"-"` // Width rows of Padded(Dim): the axes, then a row of zeros
}

// Padded rounds a width up to what the kernels and the cache like.
func Padded(width int) int {
	if width > 64 && width < 128 {
		return 128
	}
	return (width + 31) &^ 31
}

// Check validates an encoder that was read from a file.
func (e *Encoder) Check() error {
	shape := e.Width == Padded(e.Dim)
	if e.Projection != nil {
		shape = e.Width > 1 && e.Width <= e.Dim && len(e.Projection) == e.Width*Padded(e.Dim) &&
			e.Geometry <= kernels.Cosine && !e.Float
	}
	if e.Dim < 1 || e.Dim > MaxWidth || !shape || len(e.Shift) != e.Dim || len(e.Offset) != e.Width ||
		e.Geometry > kernels.L1 || !(e.Scale > 0 && e.Gain > 0) {
		return errors.New("the encoder's parts do not fit together")
	}
	return nil
}

// Vectors returns an empty set of this encoder's rows.
func (e *Encoder) Vectors() Vectors {
	if e.Float {
		return Vectors{Float: true, Width: e.Dim}
	}
	return Vectors{Width: e.Width}
}

// Point is a vector in the walk's space. Its memory is reused from one vector to the next.
type Point struct {
	Codes  []int16 // not yet clipped to a byte, so that a query may lie outside the rows' range
	Floats []float32
	// Listed is a query's codes for the inverted lists. They are what it would have as a row, so that a
	// search for a row looks first in that row's list.
	Listed []int16
	// Unit turns a query's distances in the walk into true ones, up to an added constant.
	Unit float64

	whole, asRow []int16
	projected    []float32
}

var (
	zeros32 [MaxWidth]float32
	zeros64 [MaxWidth]float64
)

// Row encodes v, whose squared norm is given, as a row.
func (e *Encoder) Row(p *Point, v []float32, squaredNorm float64) {
	y := e.Place(p, v, squaredNorm)
	low, high := Reach(e.Width)
	p.Codes = simd.Sized(p.Codes, e.Width)
	simd.Round(p.Codes, y, e.Offset, e.Gain, float32(low), float32(high))
	p.Listed = p.Codes
}

// Holds reports whether the walk's distances mean anything for a row with this squared norm.
func (e *Encoder) Holds(squaredNorm float64) bool {
	return e.Radius == 0 || math.Abs(math.Sqrt(squaredNorm)/e.Radius-1) <= radiusSlack
}

// Query encodes v as a query. It reports false if v lies so far out that only a scan can rank for it.
func (e *Encoder) Query(p *Point, v []float32, squaredNorm float64) bool {
	norm, gain := math.Sqrt(squaredNorm), e.Scale
	if !e.Float {
		gain *= float64(e.Gain)
	}
	if norm == 0 && (e.Geometry == kernels.Dot || e.Geometry == kernels.Cosine) {
		return false
	}
	if e.Geometry == kernels.Dot {
		e.affine(p, v, zeros64[:], 1/norm)
		p.Codes = simd.Sized(p.Codes, e.Width)
		simd.Round(p.Codes, p.Floats, zeros32[:], amplitude, -amplitude, amplitude)
		if p.Listed, p.Unit = p.Codes, norm/gain; !e.Float {
			p.Unit /= amplitude
		}
		return true
	}
	e.Row(p, v, squaredNorm)
	switch p.Unit = 1 / (gain * gain); {
	case e.Geometry == kernels.L1:
		p.Unit = 1 / gain
	case e.Radius != 0:
		p.Unit *= norm * e.Radius / 2
	case e.Geometry == kernels.Cosine:
		p.Unit /= 2
	}
	low, high := Reach(e.Width)
	for _, c := range p.Codes {
		if c == low || c == high {
			return e.Float
		}
	}
	if last := e.Width - 1; e.Projection != nil {
		p.asRow = append(p.asRow[:0], p.Codes...)
		p.Listed, p.Codes[last] = p.asRow, int16(e.Overlap*float32(p.Codes[last])+(1-e.Overlap)*e.Offset[last]+0.5)
	}
	return true
}

// WithinQuantisationError reports whether candidates, nearest first, lie so close to the query that
// rounding, and not true distance, decided who is among them.
func (e *Encoder) WithinQuantisationError(pool []simd.Entry) bool {
	if !e.Rounded || len(pool) == 0 {
		return false
	}
	last, width := pool[len(pool)-1].Dist(), float32(min(e.Dim, e.Width))
	switch e.Geometry {
	case kernels.Dot:
		// Rounding moves a product by about 0.3 of the query's length.
		return len(pool) >= 8 && last-pool[0].Dist() < amplitude
	case kernels.L1:
		return last < width
	}
	return last < 2*width
}

// Reach returns the range of a query's codes within which sums of squares fit an int32.
func Reach(width int) (low, high int16) {
	high = int16(math.Sqrt(math.MaxInt32 / float64(width)))
	return 255 - high, high
}

// Place takes the first two steps, and returns Width coordinates that p owns.
func (e *Encoder) Place(p *Point, v []float32, squaredNorm float64) []float32 {
	gain := e.Scale
	if e.Geometry == kernels.Cosine && squaredNorm > 0 {
		gain /= math.Sqrt(squaredNorm)
	}
	e.affine(p, v, e.Shift, gain)
	if e.Projection == nil {
		return p.Floats
	}
	return e.project(p)
}

func (e *Encoder) affine(p *Point, v []float32, shift []float64, gain float64) {
	p.Floats = simd.Sized(p.Floats, Padded(e.Dim))
	simd.Affine(p.Floats, v, shift, gain, floatLimit)
	clear(p.Floats[len(v):])
}

func (e *Encoder) project(p *Point) []float32 {
	p.whole, p.projected = simd.Sized(p.whole, len(p.Floats)), simd.Sized(p.projected, e.Width)
	// A vector at the centre has no length to divide by.
	squared := kernels.SquaredNorm(p.Floats) + 1e-30
	stretch := float32(amplitude / math.Sqrt(squared))
	simd.Round(p.whole, p.Floats, zeros32[:], stretch, -amplitude, amplitude)
	kernels.Codes(kernels.Dot, p.whole, e.Projection, nil, p.projected)
	last := e.Width - 1
	zero, unit := p.projected[last], e.AxisUnit/stretch
	for i, x := range p.projected {
		p.projected[i] = (zero - x) * unit
	}
	p.projected[last] = float32(math.Sqrt(max(squared-kernels.SquaredNorm(p.projected), 0)))
	return p.projected
}
