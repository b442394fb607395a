package simd

import (
	"math"
	"slices"
	"unsafe"
)

// MaxRows bounds the ids that an Entry can hold.
const MaxRows = 1<<31 - 1

// Entry is a candidate: 30 bits of distance, 31 of id and a mark, so that entries sort by distance.
// The two top bits are zero, which makes them sort the same way when read as float64.
type Entry uint64

const (
	signBit = 1 << 31 // of a float32
	// droppedBits is how many low bits of a distance make room for an Entry's two top zeros.
	droppedBits = 2
	// infinityOrder is +Inf as NewEntry orders it.
	infinityOrder = 0x7f800000 | signBit
)

// Vacant fills a Pool's unused places. It is infinitely far, and marked.
const Vacant Entry = infinityOrder>>droppedBits<<32 | math.MaxUint32

// NewEntry packs a candidate, rounding dist down to 22 significant bits.
func NewEntry(dist float32, id uint32) Entry {
	// Floats sort as unsigned integers once a positive one has its sign bit flipped, and a negative one
	// all its bits.
	b := math.Float32bits(dist)
	b ^= uint32(int32(b)>>31) | signBit
	return Entry(b>>droppedBits)<<32 | Entry(id)<<1
}

// ID returns the candidate's row.
func (e Entry) ID() uint32 { return uint32(e) >> 1 }

// Dist returns the candidate's distance.
func (e Entry) Dist() float32 {
	b := uint32(e>>32) << droppedBits
	return math.Float32frombits(b ^ (uint32(int32(^b)>>31) | signBit))
}

// Mark marks the candidate, which does not change its place among the others.
func (e *Entry) Mark() { *e |= 1 }

// Marked reports whether the candidate was marked.
func (e Entry) Marked() bool { return e&1 != 0 }

// Pool holds the nearest candidates seen, in order. Its length is a multiple of four.
type Pool []Entry

const (
	// poolStep is how many entries the assembly moves at once.
	poolStep = 4
	// Up to this size, rewriting the whole pool without branches beats searching it.
	smallPool = 384
	// The same with AVX-512, which moves twice as many at once. It gains nothing on fewer than leastWidePool.
	leastWidePool, smallWidePool = 24, 2 * smallPool
	// The bound that candidates must beat is renewed this often. The assembly has room for 64.
	mergeBatch = 48
)

// Reset empties the pool and gives it room for at least n candidates.
func (p *Pool) Reset(n int) {
	*p = (*p)[:0]
	p.Grow(n)
}

// Grow gives the pool room for at least n candidates.
func (p *Pool) Grow(n int) {
	for len(*p) < max(n, 1) {
		*p = append(*p, Vacant, Vacant, Vacant, Vacant)
	}
}

// Filled returns the candidates.
func (p Pool) Filled() []Entry {
	if p[len(p)-1] != Vacant {
		return p
	}
	n, _ := slices.BinarySearch(p, Vacant)
	return p[:n]
}

// Has reports whether the pool holds a candidate, which is given without a mark.
func (p Pool) Has(e Entry) bool {
	at := p.place(e)
	return at < len(p) && p[at]|1 == e|1
}

// Merge offers candidates to the pool. It returns the first place that changed, or the pool's length.
func (p Pool) Merge(ids []uint32, dists []float32) int {
	return p.MergeBelow(ids, dists, float32(math.Inf(1)))
}

// MergeBelow is Merge of the candidates that are nearer than limit.
func (p Pool) MergeBelow(ids []uint32, dists []float32, limit float32) int {
	first := len(p)
	for len(ids) > 0 {
		n := min(len(ids), mergeBatch)
		if last := p[len(p)-1].Dist(); last < limit {
			limit = last
		}
		first = min(first, p.merge(ids[:n], dists[:n], limit))
		ids, dists = ids[n:], dists[n:]
	}
	return first
}

func (p Pool) merge(ids []uint32, dists []float32, bound float32) int {
	switch entries := (*uint64)(unsafe.Pointer(&p[0])); {
	case !useAsm() || len(p)%poolStep != 0:
	case useWideAsm() && len(p) >= leastWidePool && len(p) <= smallWidePool:
		return mergeWideAsm(entries, len(p), &ids[0], &dists[0], len(ids), bound)
	case len(p) <= smallPool:
		return mergeAsm(entries, len(p), &ids[0], &dists[0], len(ids), bound)
	}
	var fresh [mergeBatch + 1]Entry
	n := 0
	for i, d := range dists {
		fresh[n] = Entry(i)
		if d < bound { // this compiles to no branch
			n++
		}
	}
	var places [mergeBatch]int
	for j, i := range fresh[:n] {
		e := NewEntry(dists[i], ids[i])
		at := p.place(e)
		for ; j > 0 && fresh[j-1] > e; j-- {
			fresh[j], places[j] = fresh[j-1], places[j-1]
		}
		fresh[j], places[j] = e, at
	}
	// From the farthest back, so that each old entry moves once, by the number of new ones before it.
	end := len(p)
	for j := n - 1; j >= 0; j-- {
		if at := places[j]; at+j < len(p) {
			copy(p[at+j+1:], p[at:end])
			p[at+j], end = fresh[j], at
		}
	}
	return end
}

// place counts the entries below e. It is a binary search without branches to mispredict: entries
// lie below 2⁶², so a difference shifted down by 63 is −1, all ones, if it is negative, and otherwise 0.
func (p Pool) place(e Entry) int {
	at := 0
	for n := len(p); n > 1; n -= n / 2 {
		at += n / 2 & int(int64(p[at+n/2-1]-e)>>63)
	}
	return at - int(int64(p[at]-e)>>63)
}

// Sequence holds 0, 1, 2 and so on, to list adjacent rows a chunk at a time. It is read-only, and
// long enough to number all the words of an RVQ stage.
var Sequence = func() []uint32 {
	ids := make([]uint32, 1<<16)
	for i := range ids {
		ids[i] = uint32(i)
	}
	return ids
}()
