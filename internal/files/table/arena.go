package table

import (
	"cmp"
	"strings"
)

// Arena cuts ids and vectors out of larger blocks, so that a row costs no allocation of its own.
type Arena struct {
	free  []float32
	dim   int
	block int
	text  strings.Builder
}

const (
	arenaFloats = 64 << 10
	arenaBytes  = 2 << 10
)

// Expect sizes the blocks for a known number of vectors.
func (a *Arena) Expect(rows, dim int) { a.dim, a.block = dim, min(rows*dim, 4*arenaFloats) }

// Free returns an empty slice to append a vector to.
func (a *Arena) Free() []float32 {
	if cap(a.free) < a.dim {
		a.free = make([]float32, 0, max(cmp.Or(a.block, arenaFloats), a.dim))
	}
	return a.free
}

// Keep makes v, which was appended to the result of Free, the caller's own.
func (a *Arena) Keep(v []float32) []float32 {
	a.dim = len(v)
	if a.dim <= cap(a.free) {
		a.free = a.free[a.dim:a.dim]
	}
	return v[:a.dim:a.dim]
}

// String copies b.
func (a *Arena) String(b []byte) string {
	if a.text.Cap()-a.text.Len() < len(b) {
		size := min(2*a.text.Cap(), arenaBytes) // a message of one row needs little
		a.text.Reset()
		a.text.Grow(max(size, len(b)))
	}
	start := a.text.Len()
	a.text.Write(b)
	return a.text.String()[start:]
}
