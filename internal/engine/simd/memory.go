package simd

import "unsafe"

const (
	cacheLine = 64
	hugePage  = 2 << 20
)

// MakeLarge returns n zero values for random access: they start on a cache line and, where the system
// allows, lie on huge pages. T must hold no pointers.
func MakeLarge[T any](n int) []T {
	size := n * int(unsafe.Sizeof(*new(T)))
	mem := make([]byte, size+cacheLine)
	mem = mem[-uintptr(unsafe.Pointer(&mem[0]))%cacheLine:]
	if skip := int(-uintptr(unsafe.Pointer(&mem[0])) % hugePage); size-skip >= hugePage {
		AdviseHuge(mem[skip:][:(size-skip)&^(hugePage-1)])
	}
	return unsafe.Slice((*T)(unsafe.Pointer(&mem[0])), n)
}

// Sized returns scratch space for n values, in s if that has room. What s held may be lost.
func Sized[T any](s []T, n int) []T {
	if cap(s) < n {
		return make([]T, n, n+n/4)
	}
	return s[:n]
}
