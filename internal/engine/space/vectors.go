// Package space holds the two forms of a vector: the original, which gives true distances, and the
// walk's compact form, with the encoder that turns the first into the second.
package space

import (
	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/kernels"
)

// Vectors are rows in the form that the walk reads: 8-bit codes, unless they are float32 or nibbles.
type Vectors struct {
	Float, Nibbles bool
	Width          int
	Data           []byte
}

const float32Bytes = 4

// Stride returns the bytes in one row.
func (v *Vectors) Stride() int {
	switch {
	case v.Float:
		return float32Bytes * v.Width
	case v.Nibbles:
		return v.Width / 2
	}
	return v.Width
}

// Len counts the rows.
func (v *Vectors) Len() int { return len(v.Data) / v.Stride() }

// Row returns one row's bytes.
func (v *Vectors) Row(i int) []byte { return v.Data[i*v.Stride():][:v.Stride()] }

// From returns the rows from first on.
func (v *Vectors) From(first int) Vectors {
	return Vectors{v.Float, v.Nibbles, v.Width, v.Data[first*v.Stride():]}
}

// Score measures from p to the listed rows, or to the first len(out) rows if ids is nil.
func (v *Vectors) Score(m kernels.Metric, p *Point, ids []uint32, out []float32) {
	switch {
	case v.Nibbles:
		p.nibbleQuery.score(v.Data, ids, out)
	case v.Float:
		kernels.Floats(m, p.Floats[:v.Width], section.View[float32](v.Data), ids, out)
	default:
		kernels.Codes(m, p.Codes[:v.Width], v.Data, ids, out)
	}
}

// Prefetch asks the processor for the listed rows.
func (v *Vectors) Prefetch(ids []uint32) { simd.Prefetch(v.Data, v.Stride(), ids) }

// Load makes p the given row, to measure from.
func (v *Vectors) Load(p *Point, row uint32) {
	switch {
	case v.Float:
		p.Floats = append(p.Floats[:0], section.View[float32](v.Row(int(row)))...)
	case v.Nibbles:
		p.nibbleQuery.setRow(v.Row(int(row)))
	default:
		v.LoadCodes(p, row)
	}
}

// LoadCodes sets p.Codes to those of a row, which must not be float32.
func (v *Vectors) LoadCodes(p *Point, row uint32) {
	p.Codes = simd.Sized(p.Codes, v.Width)
	simd.Widen(p.Codes, v.Codes(&p.bytes, row))
}

// Codes returns a row's codes, which may be in scratch.
func (v *Vectors) Codes(scratch *[]uint8, row uint32) []uint8 {
	if !v.Nibbles {
		return v.Row(int(row))
	}
	*scratch = simd.Sized(*scratch, v.Width)
	unpack(*scratch, v.Row(int(row)), LowestLevel)
	return *scratch
}

// Prepare readies p for Score, after its Codes were set to some that lie among the rows'.
func (v *Vectors) Prepare(p *Point) {
	if v.Nibbles {
		p.nibbleQuery.set(p.Codes)
	}
}

// Store makes the given row p.
func (v *Vectors) Store(row int, p *Point) {
	dst := v.Row(row)
	switch {
	case v.Float:
		copy(dst, section.Bytes(p.Floats))
	case v.Nibbles:
		copy(dst, p.packed)
	default:
		simd.Narrow(dst, p.Codes)
	}
}
