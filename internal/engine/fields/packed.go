package fields

import (
	"encoding/binary"
	"slices"
	"sort"

	"github.com/cairn-search/cairn/internal/spill"
)

// ints is a stored array of unsigned integers, all as narrow as the largest allows. It is written
// as a text that holds log₂ of the width in bytes, and then the little-endian values.
type ints struct {
	data  []byte
	shift uint8
}

// maxShift is the shift of the widest values, which take 8 bytes.
const maxShift = 3

func (a ints) len() int { return len(a.data) >> a.shift }

func (a ints) at(i int) int {
	switch a.shift {
	case 0:
		return int(a.data[i])
	case 1:
		return int(binary.LittleEndian.Uint16(a.data[2*i:]))
	case 2:
		return int(binary.LittleEndian.Uint32(a.data[4*i:]))
	}
	return int(binary.LittleEndian.Uint64(a.data[8*i:]))
}

// search returns the first position in [lo, hi) whose value is at least v, or else hi.
func (a ints) search(lo, hi, v int) int {
	for lo < hi {
		if mid := (lo + hi) / 2; a.at(mid) < v {
			lo = mid + 1
		} else {
			hi = mid
		}
	}
	return lo
}

// cuts reports whether a runs from 0 to total without falling, and so cuts total things into parts.
func (a ints) cuts(parts, total int) bool {
	if parts < 0 || a.len() != parts+1 || a.at(0) != 0 || a.at(parts) != total {
		return false
	}
	for i := range parts {
		if a.at(i) > a.at(i+1) {
			return false
		}
	}
	return true
}

// rises reports whether the values are ascending, distinct, and below limit.
func (a ints) rises(limit int) bool {
	last := -1
	for i := range a.len() {
		if a.at(i) <= last {
			return false
		}
		last = a.at(i)
	}
	return last < limit
}

// writer makes stored arrays, in an arena.
type writer struct {
	arena *spill.Arena
	data  []byte
}

func (w *writer) append(b []byte) { w.data = append(spill.GrowCold(w.arena, w.data, len(b)), b...) }

func (w *writer) length(n int) {
	w.data = binary.AppendUvarint(spill.GrowCold(w.arena, w.data, binary.MaxVarintLen64), uint64(n))
}

func (w *writer) bytes(b []byte) {
	w.length(len(b))
	w.append(b)
}

func (w *writer) ints(values []int) {
	var shift uint8
	if len(values) > 0 {
		for largest := slices.Max(values); largest>>(8<<shift) != 0; {
			shift++
		}
	}
	size := 1 + len(values)<<shift
	w.length(size)
	// Each value is written at the widest, and cut back to its width, so the last needs room to spare.
	dst := append(spill.GrowCold(w.arena, w.data, size+1<<maxShift), shift)
	for _, v := range values {
		dst = binary.LittleEndian.AppendUint64(dst, uint64(v))[:len(dst)+1<<shift]
	}
	w.data = dst
}

// tableHead writes all of a table but its data, which must follow.
func (w *writer) tableHead(t *tableWriter) {
	w.ints(t.offsets)
	w.length(len(t.data))
}

func (w *writer) table(t *tableWriter) {
	w.tableHead(t)
	w.append(t.data)
}

// table is a stored array of byte strings: their offsets, then a text of them all.
type table struct {
	offsets ints
	data    []byte
}

func (t table) len() int { return t.offsets.len() - 1 }

func (t table) at(i int) []byte {
	end := t.offsets.at(i + 1)
	return t.data[t.offsets.at(i):end:end]
}

func (t table) valid() bool { return t.offsets.cuts(t.len(), len(t.data)) }

// search returns the first position from lo on whose string is at least s, in a sorted table.
func (t table) search(lo int, s []byte) int {
	return lo + sort.Search(t.len()-lo, func(i int) bool { return string(t.at(lo+i)) >= string(s) })
}

// tableWriter gathers a table. The caller writes each string, and then calls end.
type tableWriter struct {
	writer
	offsets []int
}

func newTableWriter(a *spill.Arena) *tableWriter { return &tableWriter{writer{arena: a}, []int{0}} }

func (w *tableWriter) end() { w.offsets = spill.Append(w.arena, w.offsets, len(w.data)) }

func (w *tableWriter) add(s []byte) {
	w.append(s)
	w.end()
}

// reader takes stored arrays off the front of some bytes. After a failure it yields empty ones.
type reader struct {
	rest   []byte
	failed bool
}

func (r *reader) bytes() []byte {
	b, rest, ok := cutText(r.rest)
	r.rest = rest
	r.failed = r.failed || !ok
	return b
}

func (r *reader) ints() ints {
	b := r.bytes()
	if len(b) == 0 || b[0] > maxShift || (len(b)-1)%(1<<b[0]) != 0 {
		r.rest = nil
		r.failed = true
		return ints{}
	}
	return ints{b[1:], b[0]}
}

func (r *reader) table() table { return table{r.ints(), r.bytes()} }

// done reports whether everything was read, and read well.
func (r *reader) done() bool { return !r.failed && len(r.rest) == 0 }
