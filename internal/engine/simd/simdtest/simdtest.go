// Package simdtest helps to test assembly: it runs a test on every tier, on memory that ends at a
// guard page.
package simdtest

import (
	"os"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/section"
)

// EachTier runs f once on each tier that this machine supports.
func EachTier(t *testing.T, f func(t *testing.T)) {
	defer func(was simd.Tier) { simd.Active = was }(simd.Active)
	for tier := simd.Portable; tier <= simd.Supported(); tier++ {
		simd.Active = tier
		t.Run(tier.String(), f)
	}
}

// Guarded returns n > 0 values from next. Touching the byte after them faults.
func Guarded[T section.Number](t *testing.T, n int, next func() T) []T {
	size, page := n*int(unsafe.Sizeof(T(0))), os.Getpagesize()
	end := (size + page - 1) / page * page
	mem, err := unix.Mmap(-1, 0, end+page, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = unix.Munmap(mem) })
	if err := unix.Mprotect(mem[end:], unix.PROT_NONE); err != nil {
		t.Fatal(err)
	}
	out := section.View[T](mem[end-size : end])
	for i := range out {
		out[i] = next()
	}
	return out
}

// Zero is a next function for Guarded.
func Zero[T section.Number]() T { return 0 }
