package build

import (
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/cairn-search/cairn/internal/engine/simd"
)

// memory hands out a build's large arrays from outside the Go heap. The collector would keep each
// stage's arrays long after the stage, and so about double the peak.
type memory struct {
	mapped map[unsafe.Pointer][]byte
}

// minMappedBytes is the size below which an array comes from the heap after all. It adds little to
// the peak there, and saves two system calls.
const minMappedBytes = 1 << 20

// allocate returns n zero values, of a type without pointers, that last until free or freeAll.
func allocate[T any](m *memory, n int) []T {
	size := n * int(unsafe.Sizeof(*new(T)))
	if size < minMappedBytes {
		return simd.MakeLarge[T](n)
	}
	mem, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		return simd.MakeLarge[T](n)
	}
	simd.AdviseHuge(mem)
	if m.mapped == nil {
		m.mapped = make(map[unsafe.Pointer][]byte)
	}
	m.mapped[unsafe.Pointer(&mem[0])] = mem
	return unsafe.Slice((*T)(unsafe.Pointer(&mem[0])), n)
}

// free gives back what allocate returned. An array from the heap is left to the collector.
func free[T any](m *memory, s []T) { m.unmap(unsafe.Pointer(unsafe.SliceData(s))) }

func (m *memory) unmap(start unsafe.Pointer) {
	if mem, ok := m.mapped[start]; ok {
		delete(m.mapped, start)
		_ = unix.Munmap(mem) // fails only for memory that was not mapped
	}
}

func (m *memory) freeAll() {
	for start := range m.mapped {
		m.unmap(start)
	}
}
