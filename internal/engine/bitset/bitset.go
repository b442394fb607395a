// Package bitset is a set of row numbers, with one bit for each row.
package bitset

import "math/bits"

// Set holds row r in bit r%64 of word r/64. It does not grow by itself: a row must be within its words.
type Set []uint64

// Words returns the length of a set that has room for the rows below n.
func Words(n int) int { return (n + 63) / 64 }

// New returns an empty set with room for the rows below n.
func New(n int) Set { return make(Set, Words(n)) }

// Has reports whether a row is in the set.
func (s Set) Has(row uint32) bool { return s[row/64]>>(row%64)&1 != 0 }

// Add puts a row in the set.
func (s Set) Add(row uint32) { s[row/64] |= 1 << (row % 64) }

// Remove takes a row out of the set.
func (s Set) Remove(row uint32) { s[row/64] &^= 1 << (row % 64) }

// Or adds the rows of a set that is no longer.
func (s Set) Or(other Set) {
	for i, word := range other {
		s[i] |= word
	}
}

// And keeps the rows that are also in a set of the same length.
func (s Set) And(other Set) {
	for i, word := range other {
		s[i] &= word
	}
}

// Invert makes s, which has Words(n) words, the rows below n that it lacked.
func (s Set) Invert(n int) {
	for i, word := range s {
		s[i] = ^word
	}
	if n%64 != 0 {
		s[n/64] &= 1<<(n%64) - 1
	}
}

// Keep removes the rows for which keep is false.
func (s Set) Keep(keep func(row uint32) bool) {
	for i, word := range s {
		for ; word != 0; word &= word - 1 {
			if bit := bits.TrailingZeros64(word); !keep(uint32(i*64 + bit)) {
				s[i] &^= 1 << bit
			}
		}
	}
}

// Count returns the number of rows.
func (s Set) Count() (n int) {
	for _, word := range s {
		n += bits.OnesCount64(word)
	}
	return n
}

// AppendRows appends the rows to dst, in ascending order.
func (s Set) AppendRows(dst []uint32) []uint32 {
	for i, word := range s {
		dst = AppendWord(dst, i, word)
	}
	return dst
}

// AppendWord appends the rows that word stands for, as word i of a set.
func AppendWord(dst []uint32, i int, word uint64) []uint32 {
	for ; word != 0; word &= word - 1 {
		dst = append(dst, uint32(i*64+bits.TrailingZeros64(word)))
	}
	return dst
}
