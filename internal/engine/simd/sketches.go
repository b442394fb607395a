package simd

import "github.com/cairn-search/cairn/internal/section"

const (
	// SketchBlock is how many rows a block of sketches holds: one for each byte of an AVX2 register.
	SketchBlock = 32
	// MaxSketchEntry lets the assembly add four entries of tables in a byte.
	MaxSketchEntry = 63

	tableBytes = 16
)

// SketchBytes returns the size of a block whose rows have width bits each.
func SketchBytes(width int) int { return SketchBlock * (width/8 + 2*4) }

// SketchLane returns where a row's byte lies among those of its block. The assembly parts even and odd bytes,
// which then leaves the rows in order.
func SketchLane(row int) int { return row%(SketchBlock/2)*2 + row/(SketchBlock/2) }

// ScoreSketches scores the first len(out) rows of some blocks, which must be a multiple of SketchBlock.
//
// A block has the first byte of each row, then the second and so on, and then a float32 scale for each row and a
// float32 bias for each. Each half of a byte, the low one first, picks an entry from a table of its own. A row's
// score is bias + scale·(slope·sum + offset), where the sum of its entries must fit 16 bits.
func ScoreSketches(out []float32, blocks []byte, tables []uint64, slope, offset float32) {
	entries := section.Bytes(tables)
	columns := len(entries) / (2 * tableBytes)
	size := SketchBytes(8 * columns)
	if len(out)%SketchBlock != 0 || len(blocks) < len(out)/SketchBlock*size || columns == 0 || columns%4 != 0 {
		panic("simd: sketches and tables do not fit")
	}
	if Active != Portable && len(out) > 0 {
		scoreSketchesAsm(&out[0], &blocks[0], &entries[0], &[2]float32{slope, offset}, len(out), len(entries))
		return
	}
	for ; len(out) > 0; out, blocks = out[SketchBlock:], blocks[size:] {
		var sums [SketchBlock]uint16
		for column := range columns {
			pair := (*[2 * tableBytes]uint8)(entries[2*tableBytes*column:])
			for lane, b := range (*[SketchBlock]uint8)(blocks[SketchBlock*column:]) {
				sums[lane] += uint16(pair[b&15] + pair[tableBytes+b>>4])
			}
		}
		numbers := section.View[float32](blocks[SketchBlock*columns : size])
		for row := range SketchBlock {
			out[row] = numbers[SketchBlock+row] + numbers[row]*(slope*float32(sums[SketchLane(row)])+offset)
		}
	}
}
