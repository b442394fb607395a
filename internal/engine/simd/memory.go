package simd

import "unsafe"

// Sizes in bytes, as on amd64. Where they differ, only speed suffers.
const (
	cacheLine = 64
	HugePage  = 2 << 20
)

// MakeLarge returns n zero values for random access: they start on a cache line and, where the system
// allows, lie on huge pages. T must hold no pointers.
func MakeLarge[T any](n int) []T {
	size := n * int(unsafe.Sizeof(*new(T)))
	mem := make([]byte, size+cacheLine)
	mem = mem[toBoundary(mem, cacheLine):]
	if skip := toBoundary(mem, HugePage); size-skip >= HugePage {
		AdviseHuge(mem[skip:][:(size-skip)&^(HugePage-1)])
	}
	return unsafe.Slice((*T)(unsafe.Pointer(&mem[0])), n)
}

// toBoundary returns how many bytes of mem come before the first address that is a multiple of size.
func toBoundary(mem []byte, size uintptr) int { return int(-uintptr(unsafe.Pointer(&mem[0])) % size) }

// Sized returns scratch space for n values, in s if that has room. What s held may be lost. New space
// has a quarter to spare, so that sizes which creep upwards do not allocate every time.
func Sized[T any](s []T, n int) []T {
	if cap(s) < n {
		return make([]T, n, n+n/4)
	}
	return s[:n]
}
