package space

import (
	"bytes"

	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/kernels"
)

// A walk mostly waits for memory, so it is quicker on rows of half the size. With Encoder.Nibbles, a row's codes are
// held to 16 levels around the middle, and two are stored in a byte. The levels are two codes apart, and a query
// keeps its whole codes. Every distance is still one between codes, so nothing else need know.
const (
	// LowestLevel is the code of the nibble 0, and HighestLevel that of 15.
	LowestLevel  = 113
	HighestLevel = LowestLevel + 2*15

	minQueryCode = LowestLevel + kernels.MinNibbleQuery
	maxQueryCode = LowestLevel + kernels.MaxNibbleQuery

	// A row counts as clipped if the levels move it by more than this squared distance for each code. Rounding
	// alone moves it by a third, and the tails of a normal distribution add a little.
	maxLevelError = 4

	eachByte  = 0x0101010101010101
	lineWords = cacheLine / 8
)

// lowestLevels is read-only.
var lowestLevels = bytes.Repeat([]byte{LowestLevel}, MaxWidth)

// NibbleWidth rounds a width up to what rows of nibbles can have.
func NibbleWidth(width int) int {
	return (width + kernels.NibbleBlock - 1) &^ (kernels.NibbleBlock - 1)
}

// nibbleQuery is a point in the form that scores rows of nibbles.
type nibbleQuery struct {
	values      []uint8 // int8: each code less LowestLevel
	squaredNorm float32
}

// set takes codes from minQueryCode to maxQueryCode.
func (q *nibbleQuery) set(codes []int16) {
	q.values = simd.Sized(q.values, len(codes))
	simd.Narrow(q.values, codes)
	// This subtracts from eight bytes at once. Setting their top bits first keeps each from borrowing from the next.
	const topBits = 0x80 * eachByte
	words := section.View[uint64](q.values)
	for i, x := range words {
		words[i] = ((x | topBits) - LowestLevel*eachByte) ^ (^x & topBits)
	}
	var squared [1]float32
	kernels.Codes(kernels.L2, codes, lowestLevels[:len(codes)], nil, squared[:])
	q.squaredNorm = squared[0]
}

func (q *nibbleQuery) score(rows []uint8, ids []uint32, out []float32) {
	kernels.Nibbles(section.View[int8](q.values), rows, ids, out)
	if ids != nil {
		out = out[:min(len(ids), len(out))]
	}
	for i := range out {
		out[i] += q.squaredNorm
	}
}

// setRow is a quicker set, for a row's own codes.
func (q *nibbleQuery) setRow(row []uint8) {
	q.values = simd.Sized(q.values, 2*len(row))
	unpack(q.values, row, 0)
	// The row's distance from itself, which is zero, less the squared norm.
	var score [1]float32
	kernels.Nibbles(section.View[int8](q.values), row, simd.Sequence[:1], score[:])
	q.squaredNorm = -score[0]
}

// pack stores levels from 0 to 15, two to a byte.
func pack(row, levels []uint8) {
	dst, src := section.View[uint64](row), section.View[uint64](levels)
	for ; len(dst) > 0; dst, src = dst[lineWords:], src[2*lineWords:] {
		line, block := (*[lineWords]uint64)(dst), (*[2 * lineWords]uint64)(src)
		for i := range line {
			line[i] = block[i] | block[lineWords+i]<<4
		}
	}
}

// unpack writes lowest + 2n for each nibble n of a row.
func unpack(codes, row []uint8, lowest uint64) {
	const doubled = 0x1e * eachByte
	dst, src := section.View[uint64](codes), section.View[uint64](row)
	for lowest *= eachByte; len(src) > 0; dst, src = dst[2*lineWords:], src[lineWords:] {
		line, block := (*[lineWords]uint64)(src), (*[2 * lineWords]uint64)(dst)
		for i, x := range line {
			block[i], block[lineWords+i] = x<<1&doubled+lowest, x>>3&doubled+lowest
		}
	}
}

// Complete works out what follows from an encoder's settings. It comes after any change to Offset.
func (e *Encoder) Complete() {
	e.levelOffset = nil
	if e.Nibbles {
		for _, offset := range e.Offset {
			e.levelOffset = append(e.levelOffset, (offset-LowestLevel)/2)
		}
	}
}

// level rounds a placed vector to the levels, for p to be stored or listed. Its codes would be rounded twice.
func (e *Encoder) level(p *Point, y []float32) {
	p.rowCodes, p.bytes, p.packed = simd.Sized(p.rowCodes, e.Width), simd.Sized(p.bytes, e.Width), simd.Sized(p.packed, e.Width/2)
	simd.Round(p.rowCodes, y, e.levelOffset, e.Gain/2, 0, 15)
	simd.Narrow(p.bytes, p.rowCodes)
	pack(p.packed, p.bytes)
	unpack(p.bytes, p.packed, LowestLevel)
	simd.Widen(p.rowCodes, p.bytes)
	p.Listed = p.rowCodes
}

// LevelError returns the squared distance that storing a row as nibbles moves it by.
func (p *Point) LevelError() float32 {
	var squared [1]float32
	kernels.Codes(kernels.L2, p.Codes, p.bytes, nil, squared[:])
	return squared[0]
}
