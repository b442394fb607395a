//go:build amd64 || arm64 || riscv64 || ppc64le || loong64

package section

import "unsafe"

// Number is an element type that can be viewed in place. The build constraint keeps that to 64-bit
// little-endian machines.
type Number interface {
	~uint8 | ~int8 | ~uint16 | ~int16 | ~uint32 | ~int32 | ~uint64 | ~int64 | ~float32 | ~float64
}

// Bytes returns the memory of s.
func Bytes[T Number](s []T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(s))), len(s)*int(unsafe.Sizeof(T(0))))
}

// View returns the whole numbers in b: in place if b is aligned for them, and otherwise as a copy.
func View[T Number](b []byte) []T {
	size := unsafe.Sizeof(T(0))
	n := len(b) / int(size)
	if n == 0 {
		return nil
	}
	if p := unsafe.Pointer(unsafe.SliceData(b)); uintptr(p)%size == 0 {
		return unsafe.Slice((*T)(p), n)
	}
	out := make([]T, n)
	copy(Bytes(out), b)
	return out
}
