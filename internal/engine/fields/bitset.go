package fields

import (
	"encoding/binary"
	"math/bits"
	"slices"
	"sync"
)

// bitset is scratch space with a bit for each row.
type bitset struct{ words []uint64 }

var bitsets = sync.Pool{New: func() any { return new(bitset) }}

func wordsFor(rows int) int { return (rows + 63) / 64 }

// newBitset returns an empty bitset, which the caller releases.
func newBitset(rows int) *bitset {
	b := bitsets.Get().(*bitset)
	b.words = slices.Grow(b.words[:0], wordsFor(rows))[:wordsFor(rows)]
	clear(b.words)
	return b
}

func (b *bitset) release() { bitsets.Put(b) }

func (b *bitset) add(row uint32) { b.words[row/64] |= 1 << (row % 64) }

func (b *bitset) or(other *bitset) {
	for i, w := range other.words {
		b.words[i] |= w
	}
}

func (b *bitset) and(other *bitset) {
	for i, w := range other.words {
		b.words[i] &= w
	}
}

func (b *bitset) invert(rows int) {
	for i, w := range b.words {
		b.words[i] = ^w
	}
	if rows%64 != 0 {
		b.words[rows/64] &= 1<<(rows%64) - 1
	}
}

func (b *bitset) count() (n int) {
	for _, w := range b.words {
		n += bits.OnesCount64(w)
	}
	return n
}

// keep clears the rows that n does not match.
func (b *bitset) keep(n node) {
	for i, w := range b.words {
		for ; w != 0; w &= w - 1 {
			if bit := bits.TrailingZeros64(w); !n.match(uint32(i*64 + bit)) {
				b.words[i] &^= 1 << bit
			}
		}
	}
}

func (b *bitset) appendRows(dst []uint32) []uint32 {
	for i, w := range b.words {
		dst = appendBits(dst, uint32(i*64), w)
	}
	return dst
}

func appendBits(dst []uint32, first uint32, w uint64) []uint32 {
	for ; w != 0; w &= w - 1 {
		dst = append(dst, first+uint32(bits.TrailingZeros64(w)))
	}
	return dst
}

// bitmap is a stored bitset: little-endian words with a bit for each row.
type bitmap []byte

func (m bitmap) has(row uint32) bool { return m[row/8]>>(row%8)&1 != 0 }

func (m bitmap) word(i int) uint64 { return binary.LittleEndian.Uint64(m[8*i:]) }
