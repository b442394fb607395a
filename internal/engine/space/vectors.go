// Package space holds the two forms of a vector: the original, which gives true distances, and the
// walk's compact form, with the encoder that turns the first into the second.
package space

import (
	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/kernels"
)

// Vectors are rows in the form that the walk reads: 8-bit codes, or float32 if Float is set.
type Vectors struct {
	Float bool
	Width int
	Data  []byte
}

const float32Bytes = 4

// Stride returns the bytes in one row.
func (v *Vectors) Stride() int {
	if v.Float {
		return float32Bytes * v.Width
	}
	return v.Width
}

// Len counts the rows.
func (v *Vectors) Len() int { return len(v.Data) / v.Stride() }

// Row returns one row's bytes.
func (v *Vectors) Row(i int) []byte { return v.Data[i*v.Stride():][:v.Stride()] }

// From returns the rows from first on.
func (v *Vectors) From(first int) Vectors {
	return Vectors{v.Float, v.Width, v.Data[first*v.Stride():]}
}

// Score measures from p to the listed rows, or to the first len(out) rows if ids is nil.
func (v *Vectors) Score(m kernels.Metric, p *Point, ids []uint32, out []float32) {
	if v.Float {
		kernels.Floats(m, p.Floats[:v.Width], section.View[float32](v.Data), ids, out)
	} else {
		kernels.Codes(m, p.Codes[:v.Width], v.Data, ids, out)
	}
}

// Prefetch asks the processor for the listed rows.
func (v *Vectors) Prefetch(ids []uint32) { simd.Prefetch(v.Data, v.Stride(), ids) }

// Load makes p the given row, to measure from.
func (v *Vectors) Load(p *Point, row uint32) {
	if v.Float {
		p.Floats = append(p.Floats[:0], section.View[float32](v.Row(int(row)))...)
		return
	}
	p.Codes = simd.Sized(p.Codes, v.Width)
	simd.Widen(p.Codes, v.Row(int(row)))
}

// Store makes the given row p.
func (v *Vectors) Store(row int, p *Point) {
	dst := v.Row(row)
	if v.Float {
		copy(dst, section.Bytes(p.Floats))
		return
	}
	simd.Narrow(dst, p.Codes)
}
