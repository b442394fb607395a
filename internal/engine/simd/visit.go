package simd

import (
	"unsafe"

	"github.com/cairn-search/cairn/internal/engine/bitset"
)

// prefetchLimit is how many bytes of a long row are asked for. The processor fetches the rest by itself.
const prefetchLimit = 512

// Prefetch asks the processor for the listed rows, each width elements long. It never faults.
func Prefetch[T any](rows []T, width int, ids []uint32) {
	if Active != Portable && len(ids) > 0 {
		base := unsafe.SliceData(rows)
		stride := width * int(unsafe.Sizeof(*base))
		prefetchAsm((*byte)(unsafe.Pointer(base)), &ids[0], len(ids), stride, min(stride, prefetchLimit))
	}
}

// visitBatch is the most ids that the assembly takes at once: one for each bit of a mask.
const visitBatch = 64

// Visit adds ids to seen, writes those that were new to out, and returns their number. Out must be
// as long as ids, and an id may only repeat if it is in seen already.
func Visit(seen bitset.Set, ids, out []uint32) (n int) {
	out = out[:len(ids)]
	for useAsm() && len(ids) > 0 {
		some := min(len(ids), visitBatch)
		// The assembly reads the set as 32-bit words, which on a little-endian processor hold the same bits.
		added := visitAsm((*uint32)(unsafe.Pointer(unsafe.SliceData(seen))), 2*len(seen), &ids[0], some, &out[n])
		if added < 0 {
			panic("simd: row out of range")
		}
		n += added
		ids = ids[some:]
	}
	for _, id := range ids {
		out[n] = id
		n += int(^seen[id/64] >> (id % 64) & 1) // without a branch, which would often be mispredicted
		seen.Add(id)
	}
	return n
}
