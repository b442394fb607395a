package space

import (
	"errors"
	"math"
	"slices"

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
	// radiusSlack is how far, as a share, a norm may be from Radius. It lets through unit vectors that
	// were rounded to float16. More would let cosines misrank the rows' inner products by more.
	radiusSlack = 2e-3
	// tinySquare is added to a squared norm before dividing by it: a vector at the centre has no length.
	tinySquare = 1e-30

	// MaxCode is the highest code that a row stores. The lowest is 0.
	MaxCode = math.MaxUint8
	// WidthStep is how many codes the kernels take at once. They leave a remainder to portable Go.
	WidthStep = 32
	// cacheLine is the bytes that a processor fetches from memory together.
	cacheLine = 64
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
	// products with rows of one norm, Radius, are walked as Cosine. In every other case Radius is zero.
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
	// MaxResidual is the most that the axes miss of a vector like those they were fitted on, or zero if unknown.
	MaxResidual float32 `json:"max_residual,omitempty"`
	// Rounded is set if the walk reads codes that rounding has moved.
	Rounded bool `json:"rounded,omitempty"`
	// Nibbles is set if rows keep only four bits of each code.
	Nibbles bool `json:"nibbles,omitempty"`

	Shift      []float64 `json:"-"` // Dim
	Offset     []float32 `json:"-"` // Width
	Projection []uint8   `json:"-"` // Width rows of Padded(Dim): the axes, then a row of zeros

	levelOffset []float32
}

// Padded rounds a width up to a multiple of WidthStep. A row of between one and two cache lines touches
// two anyway, so it is given both, and then every row starts on a line.
func Padded(width int) int {
	if width > cacheLine && width < 2*cacheLine {
		return 2 * cacheLine
	}
	return (width + WidthStep - 1) &^ (WidthStep - 1)
}

// Check validates an encoder that was read from a file.
func (e *Encoder) Check() error {
	widthFits := e.Width == Padded(e.Dim)
	if e.Projection != nil {
		widthFits = e.Width > 1 && e.Width <= e.Dim && len(e.Projection) == e.Width*Padded(e.Dim) &&
			e.Geometry <= kernels.Cosine && !e.Float
	}
	if e.Nibbles {
		widthFits = (e.Projection != nil && widthFits || e.Projection == nil && e.Width == NibbleWidth(e.Dim)) &&
			e.Width == NibbleWidth(e.Width) && e.Geometry <= kernels.Cosine && !e.Float
	}
	if e.Dim < 1 || e.Dim > MaxWidth || !widthFits || len(e.Shift) != e.Dim || len(e.Offset) != e.Width ||
		e.Geometry > kernels.L1 || !(e.Scale > 0 && e.Gain > 0) || e.MaxResidual != 0 && e.Projection == nil {
		return errors.New("the encoder's parts do not fit together")
	}
	return nil
}

// OnSphere reports whether the index's metric is Dot, and the walk imitates it by Cosine because all
// the rows have the norm Radius.
func (e *Encoder) OnSphere() bool { return e.Radius != 0 }

// Vectors returns an empty set of this encoder's rows.
func (e *Encoder) Vectors() Vectors {
	if e.Float {
		return Vectors{Float: true, Width: e.Dim}
	}
	return Vectors{Width: e.Width, Nibbles: e.Nibbles}
}

// KeepsOriginals reports whether e's rows are, byte for byte, originals of a kind.
func (e *Encoder) KeepsOriginals(kind Kind) bool {
	if e.Geometry == kernels.Cosine || e.Scale != 1 || e.Projection != nil || e.Nibbles ||
		slices.ContainsFunc(e.Shift, func(x float64) bool { return x != 0 }) {
		return false
	}
	if e.Float {
		return kind == Float32
	}
	return kind == Uint8 && e.Width == e.Dim && e.Gain == 1 && slices.Max(e.Offset) == 0 && slices.Min(e.Offset) == 0
}

// Point is a vector in the walk's space. Its memory is reused from one vector to the next.
type Point struct {
	Codes  []int16 // not yet clipped to a byte, so that a query may lie outside the rows' range
	Floats []float32
	// Listed is the codes for the inverted lists. A query's are what it would have as a row, so that a
	// search for a row looks first in that row's list.
	Listed []int16
	// Unit turns a query's distances in the walk into true ones, up to an added constant. Unless the walk is by inner
	// products, that is Origin.
	Unit, Origin float64
	// Outlying says that the projection misses more of the vector than Encoder.MaxResidual.
	Outlying bool

	rowCodes  []int16   // the memory of Listed, where that differs from Codes
	stretched []int16   // Floats at the length amplitude, to be projected
	projected []float32 // the result of the second step

	// For rows of nibbles: the point to measure from, and as a row, with its codes as bytes.
	nibbleQuery   nibbleQuery
	packed, bytes []uint8
}

// clipSlack is how many steps outside a byte's range a code may lie before its row counts as clipped. The
// range was fitted to a sample, so ordinary rows pass it a little. More slack means fewer rows that
// every search scans, and larger errors in the distances of the rest.
const clipSlack = 16

// Clipped reports whether storing a row's codes moves them by much more than rounding does.
func (e *Encoder) Clipped(p *Point) bool {
	if e.Nibbles {
		return p.LevelError() > maxLevelError*float32(e.Width)
	}
	return !simd.Within(p.Codes, -clipSlack, MaxCode+clipSlack)
}

// The shifts of a step that shifts nothing. They are read-only.
var (
	zeros32 [MaxWidth]float32
	zeros64 [MaxWidth]float64
)

// RowNorm returns the squared norm to give Row and CanRank. It saves the work where they will not read it.
func (e *Encoder) RowNorm(v []float32) float64 {
	if e.Geometry != kernels.Cosine {
		return 0
	}
	return kernels.SquaredNorm(v)
}

// Row encodes v, whose squared norm is given, as a row.
func (e *Encoder) Row(p *Point, v []float32, squaredNorm float64) {
	y := e.Place(p, v, squaredNorm)
	p.Outlying = e.MaxResidual > 0 && y[e.Width-1] > e.MaxResidual
	low, high := e.codeRange()
	p.Codes = simd.Sized(p.Codes, e.Width)
	simd.Round(p.Codes, y, e.Offset, e.Gain, float32(low), float32(high))
	p.Listed = p.Codes
	if e.Nibbles {
		e.level(p, y)
		p.nibbleQuery.set(p.Codes)
	}
}

// codeRange returns the range of a query's codes.
func (e *Encoder) codeRange() (low, high int16) {
	if e.Nibbles {
		return minQueryCode, maxQueryCode
	}
	return CodeRange(e.Width)
}

// CanRank reports whether the walk's distances mean anything for a row with this squared norm.
func (e *Encoder) CanRank(squaredNorm float64) bool {
	return !e.OnSphere() || math.Abs(math.Sqrt(squaredNorm)/e.Radius-1) <= radiusSlack
}

// Query encodes v as a query. It reports false if only a scan can rank for v: it lies too far out, or
// it is zero where the walk needs a direction.
func (e *Encoder) Query(p *Point, v []float32, squaredNorm float64) bool {
	norm := math.Sqrt(squaredNorm)
	if norm == 0 && (e.Geometry == kernels.Dot || e.Geometry == kernels.Cosine) {
		return false
	}
	p.Unit, p.Origin = e.unit(norm), -norm*e.Radius
	if e.Geometry == kernels.Dot {
		e.direction(p, v, norm)
		return true
	}
	e.Row(p, v, squaredNorm)
	// A code at either end of its range may have been cut off there. A walk on float32 does not read it.
	low, high := e.codeRange()
	if !simd.Within(p.Codes, low+1, high-1) {
		return e.Float
	}
	if e.Projection != nil {
		e.applyOverlap(p)
	}
	return true
}

// unit returns Point.Unit for a query of the given norm.
func (e *Encoder) unit(norm float64) float64 {
	gain := e.Scale // how many times longer a length is in the walk's space
	if !e.Float {
		gain *= float64(e.Gain)
	}
	switch {
	case e.Geometry == kernels.Dot && e.Float:
		return norm / gain
	case e.Geometry == kernels.Dot:
		return norm / gain / amplitude
	case e.Geometry == kernels.L1:
		return 1 / gain
	}
	// Between unit vectors, the squared distance is twice the cosine distance.
	squared := 1 / (gain * gain)
	switch {
	case e.OnSphere():
		return squared * (norm * e.Radius / 2)
	case e.Geometry == kernels.Cosine:
		return squared / 2
	}
	return squared
}

// direction encodes a query for inner products. Its length does not change their order, and the rows'
// shift adds the same to each of them, so the query is only scaled: its floats to the length 1, and
// its codes to the length amplitude.
func (e *Encoder) direction(p *Point, v []float32, norm float64) {
	e.affine(p, v, zeros64[:], 1/norm)
	p.Codes, p.Outlying = simd.Sized(p.Codes, e.Width), false
	simd.Round(p.Codes, p.Floats, zeros32[:], amplitude, -amplitude, amplitude)
	p.Listed = p.Codes
}

// applyOverlap multiplies a query's last coordinate by Overlap, and keeps its codes as a row in Listed.
// That coordinate's zero has the code Offset[last], so the code moves towards there.
func (e *Encoder) applyOverlap(p *Point) {
	last := e.Width - 1
	code := int16(e.Overlap*float32(p.Codes[last]) + (1-e.Overlap)*e.Offset[last] + 0.5)
	if e.Nibbles {
		p.Codes[last] = min(max(code, minQueryCode), maxQueryCode)
		p.nibbleQuery.set(p.Codes)
		return
	}
	p.rowCodes = append(p.rowCodes[:0], p.Codes...)
	p.Listed, p.Codes[last] = p.rowCodes, code
}

// CodeRange returns the range of a query's codes within which sums of squares fit an int32.
func CodeRange(width int) (low, high int16) {
	high = int16(math.Sqrt(math.MaxInt32 / float64(width)))
	return MaxCode - high, high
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

// affine sets p.Floats to v·gain + shift, padded with zeros.
func (e *Encoder) affine(p *Point, v []float32, shift []float64, gain float64) {
	width := e.Width
	if e.Projection != nil {
		width = Padded(e.Dim)
	}
	p.Floats = simd.Sized(p.Floats, width)
	simd.Affine(p.Floats, v, shift, gain, floatLimit)
	clear(p.Floats[len(v):])
}

// project takes the second step, on p.Floats.
//
// The axes are bytes, so the vector is rounded to int16 and multiplied by the kernel for codes. That
// kernel returns minus the product, and does not know that the byte 128 stands for zero. The last row
// of Projection is all 128, so its result is just what that bias adds to each of the others.
func (e *Encoder) project(p *Point) []float32 {
	p.stretched = simd.Sized(p.stretched, len(p.Floats))
	p.projected = simd.Sized(p.projected, e.Width)
	squared := kernels.SquaredNorm(p.Floats) + tinySquare
	stretch := float32(amplitude / math.Sqrt(squared))
	simd.Round(p.stretched, p.Floats, zeros32[:], stretch, -amplitude, amplitude)
	kernels.Codes(kernels.Dot, p.stretched, e.Projection, nil, p.projected)
	last := e.Width - 1
	bias := p.projected[last]
	unit := e.AxisUnit / stretch
	for i, x := range p.projected {
		p.projected[i] = (bias - x) * unit
	}
	p.projected[last] = float32(math.Sqrt(max(squared-kernels.SquaredNorm(p.projected), 0)))
	return p.projected
}
