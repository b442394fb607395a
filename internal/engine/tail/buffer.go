package tail

import (
	"runtime"

	"golang.org/x/sys/unix"

	"github.com/cairn-search/cairn/internal/engine/simd"
)

// buffer is room for a tail's vectors. A large one lies outside the Go heap, where room that is not yet written
// costs nothing, and does not let garbage pile up to the same size. It is unmapped once nothing points to it, so
// whoever reads its bytes must keep its Tail alive meanwhile.
type buffer struct{ room []byte }

const (
	// mappedFrom keeps a huge page, which is taken whole, from being most of a buffer.
	mappedFrom = 4 * simd.HugePage
	// Fresh memory is the dearest part of a load, and growing by mappedGrowth at a time copies only a seventh
	// of the rows again. In the heap, spare room is not free.
	mappedGrowth = 8
)

// extend returns data with n more bytes, and the buffer that holds them. Data is in b, which may be nil, and stays
// as readers know it.
func (b *buffer) extend(data []byte, n int) ([]byte, *buffer) {
	size := len(data) + n
	if size <= cap(data) {
		return data[:size], b
	}
	grown := newBuffer(size)
	copy(grown.room, data)
	runtime.KeepAlive(b)
	return grown.room[:size], grown
}

func newBuffer(size int) *buffer {
	if size >= mappedFrom {
		if room, err := unix.Mmap(-1, 0, size*mappedGrowth, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE|unix.MAP_NORESERVE); err == nil {
			simd.AdviseHuge(room)
			b := &buffer{room}
			runtime.AddCleanup(b, func(room []byte) { _ = unix.Munmap(room) }, room)
			return b
		}
	}
	return &buffer{simd.MakeLarge[byte](size * 3 / 2)}
}
