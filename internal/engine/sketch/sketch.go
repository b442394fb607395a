// Package sketch keeps one bit for each of a row's codes, so that a scan can pass over most rows without
// reading them. It follows RaBitQ (Gao and Long, 2024).
//
// Take a row's residual r from its first RVQ word c, after a rotation, and let s be the signs of r. With the
// scale f = |r|²/|r|₁, the squared distance from a query q is
//
//	|q − c|² + |r|² − 2(q − c)·r  ≈  |q − c|² + (|r|² + 2f c·s) − 2f q·s.
//
// The first term is the same for a whole cell, the second is the row's bias, and q·s comes from small tables.
package sketch

import (
	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/kernels"
)

// Block is how many rows are stored and scored together. [simd.ScoreSketches] gives their layout.
const Block = simd.SketchBlock

// minWidth is the fewest bits that pass over enough rows to pay.
const minWidth = 128

// Suits reports whether an encoder's rows can have sketches.
func Suits(e *space.Encoder) bool {
	return !e.Float && e.Geometry <= kernels.Cosine && e.Width >= minWidth && e.Width%space.WidthStep == 0
}

// Bytes returns the size of the blocks that hold some rows.
func Bytes(width, rows int) int { return (rows + Block - 1) / Block * simd.SketchBytes(width) }

// Writer makes sketches. It is for one goroutine.
type Writer struct {
	codebook *rvq.Codebook
	rotation *rotation
	// centres holds the first words that have been needed, rotated.
	centres [][]int32
	rotated []int32
	spare   []int64
}

// NewWriter returns a writer for rows whose keys are of c.
func NewWriter(c *rvq.Codebook) *Writer {
	return &Writer{c, rotationOf(c.Width), make([][]int32, c.Sizes[0]), make([]int32, c.Width), make([]int64, c.Width)}
}

// Write stores the sketch of a row, given its codes and its first word.
func (w *Writer) Write(blocks []byte, row int, codes []uint8, word uint16) {
	width := w.codebook.Width
	if w.centres[word] == nil {
		w.centres[word] = make([]int32, width)
		rotate(w.rotation, w.centres[word], w.codebook.Words[int(word)*width:], w.spare)
	}
	rotate(w.rotation, w.rotated, codes, w.spare)
	block, place := blocks[row/Block*simd.SketchBytes(width):][:simd.SketchBytes(width)], row%Block
	squares, length, product := signs(block[simd.SketchLane(place):], w.rotated, w.centres[word])
	squared := float64(squares) / w.rotation.gain
	scale := squared / float64(max(length, 1))
	numbers := section.View[float32](block[width/8*Block:])
	numbers[place], numbers[Block+place] = float32(scale), float32(squared+2*scale*float64(product))
}

// signs stores the signs of r = row − c in every Block-th byte of dst, and returns |r|², |r|₁ and c·s. It is a function
// apart so that its numbers fit the registers.
func signs(dst []byte, row, c []int32) (squares, length, product int64) {
	var negative uint8
	for i, x := range row[:len(c)] {
		r := int64(x - c[i])
		sign := r>>63 | 1
		squares, length, product = squares+r*r, length+r*sign, product+int64(c[i])*sign
		if negative = negative>>1 | uint8(sign)&0x80; i%8 == 7 {
			dst[i/8*Block] = ^negative
		}
	}
	return squares, length, product
}
