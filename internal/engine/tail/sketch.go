package tail

import (
	"encoding/binary"
	"math/bits"

	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/kernels"
)

// A row's sketch is the top bit of each of its codes, which says on which side of the middle it lies. How many bits
// two sketches differ in is a rough distance that reads an eighth of the memory.

// sketchFrom is the width from which that passes over enough rows to pay. Narrower sketches are too rough,
// and their codes are quickly read.
const sketchFrom = 256

// SketchWords returns the length of an encoder's sketches, or zero if its rows get none.
func SketchWords(e *space.Encoder) int {
	if e.Float || e.Width < sketchFrom || e.Geometry == kernels.Dot {
		return 0
	}
	return (e.Width + 63) / 64
}

// AppendSketch appends the sketch of some codes, whose number is a multiple of eight. The bits are in no order.
func AppendSketch(dst []uint64, codes []uint8) []uint64 {
	const topBits = 0x8080808080808080
	for len(codes) > 0 {
		var word uint64
		for shift := 0; shift < 8 && len(codes) > 0; shift++ {
			word |= binary.LittleEndian.Uint64(codes) & topBits >> shift
			codes = codes[8:]
		}
		dst = append(dst, word)
	}
	return dst
}

// Hamming counts the bits in which a differs from the start of b.
func Hamming(a, b []uint64) (n int) {
	for i, word := range b[:len(a)] {
		n += bits.OnesCount64(a[i] ^ word)
	}
	return n
}

// Within keeps those of some rows whose sketches differ from one in at most limit bits.
func (t *Tail) Within(rows []uint32, sketch []uint64, limit int) []uint32 {
	const prefetched = 32 // about as many fetches as a core keeps in flight
	kept := 0
	for i, row := range rows {
		if i%prefetched == 0 {
			simd.Prefetch(t.Sketches, len(sketch), rows[i:min(i+prefetched, len(rows))])
		}
		rows[kept] = row
		if Hamming(sketch, t.Sketches[int(row)*len(sketch):]) <= limit {
			kept++
		}
	}
	return rows[:kept]
}
