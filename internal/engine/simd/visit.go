package simd

import "unsafe"

// prefetchLimit is how much of a long row is asked for. The processor fetches the rest by itself.
const prefetchLimit = 512

// Prefetch asks the processor for the listed rows, each width elements long. It never faults.
func Prefetch[T any](rows []T, width int, ids []uint32) {
	if useAsm() && len(ids) > 0 {
		base := unsafe.SliceData(rows)
		stride := width * int(unsafe.Sizeof(*base))
		prefetchAsm((*byte)(unsafe.Pointer(base)), &ids[0], len(ids), stride, min(stride, prefetchLimit))
	}
}

// Bits is a set of row numbers.
type Bits []uint32

// NewBits returns an empty set with room for rows below n.
func NewBits(n int) Bits { return make(Bits, (n+31)/32) }

// Has reports whether id is in the set.
func (b Bits) Has(id uint32) bool { return b[id/32]>>(id%32)&1 != 0 }

// Add puts id in the set.
func (b Bits) Add(id uint32) { b[id/32] |= 1 << (id % 32) }

// Visit adds ids to the set, writes those that were new to out, and returns their number. Out must be
// as long as ids, and an id may only repeat if it is in the set already.
func (b Bits) Visit(ids, out []uint32) (n int) {
	out = out[:len(ids)]
	for useAsm() && len(ids) > 0 {
		some := min(len(ids), 64)
		added := visitAsm(unsafe.SliceData(b), len(b), &ids[0], some, &out[n])
		if added < 0 {
			panic("simd: row out of range")
		}
		n, ids = n+added, ids[some:]
	}
	for _, id := range ids {
		out[n] = id
		n += int(^b[id/32] >> (id % 32) & 1)
		b.Add(id)
	}
	return n
}
