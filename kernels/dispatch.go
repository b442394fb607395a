package kernels

import (
	"unsafe"

	"github.com/cairn-search/cairn/internal/engine/simd"
)

// kernel scores the first cols elements of n > 0 rows. It returns false at an id of limit or more.
type kernel func(q, rows, out *byte, ids *uint32, n, limit, stride, cols int) bool

// byMetric is indexed by Metric. A nil kernel leaves all the work to Go.
type byMetric [4]kernel

// tier is one instruction set's kernels. Each takes a multiple of its step of elements.
type tier struct {
	codes, floats, f32, f16, u8, i8  byMetric
	codesStep, floatsStep, exactStep int
}

// batchBytes is how much is scored between prefetches.
const batchBytes = 1024

func score[Q, R, D any](k kernel, step int, m Metric, q []Q, rows []R, ids []uint32, out []D) {
	if ids == nil {
		for len(out) > 0 {
			n := min(len(out), len(simd.Sequence))
			scoreListed(k, step, m, q, rows, simd.Sequence[:n], out)
			rows, out = rows[n*len(q):], out[n:]
		}
		return
	}
	// Processors drop prefetches that come too thick, so each row is asked for twice.
	if next := ids[min(len(ids), len(out)):]; len(next) > 0 {
		if simd.Prefetch(rows, len(q), next); len(out) > 0 {
			scoreListed(k, step, m, q, rows, ids[:len(out)], out)
		}
		simd.Prefetch(rows, len(q), next)
		return
	}
	// The processor streams a run of adjacent rows by itself.
	if n := len(ids); n > 16 && int(ids[n-1]-ids[0]) == n-1 {
		scoreListed(k, step, m, q, rows, ids, out)
		return
	}
	batch := max(4, batchBytes/(len(q)*int(unsafe.Sizeof(rows[0])))&^3)
	simd.Prefetch(rows, len(q), ids[:min(batch, len(ids))])
	for len(ids) > 0 {
		n := min(batch, len(ids))
		simd.Prefetch(rows, len(q), ids[n:min(3*batch, len(ids))])
		scoreListed(k, step, m, q, rows, ids[:n], out)
		ids, out = ids[n:], out[n:]
	}
}

func scoreListed[Q, R, D any](k kernel, step int, m Metric, q []Q, rows []R, ids []uint32, out []D) {
	out = out[:len(ids)]
	cols := 0
	if k != nil {
		cols = len(q) &^ (step - 1)
	}
	if cols == 0 {
		clear(out)
	} else if !k(address(q), address(rows), address(out), (*uint32)(unsafe.Pointer(address(ids))),
		len(ids), len(rows)/len(q), len(q)*int(unsafe.Sizeof(rows[0])), cols) {
		panic("kernels: row out of range")
	}
	if cols < len(q) {
		addRest(m, q, rows, cols, ids, out)
	}
}

// address returns where s starts, hidden from escape analysis: a call through a function value would
// otherwise move every argument to the heap, though the assembly keeps no pointer.
func address[T any](s []T) *byte {
	hidden := uintptr(unsafe.Pointer(unsafe.SliceData(s)))
	return *(**byte)(unsafe.Pointer(&hidden))
}

func exact[T Element](m Metric, q []float32, rows []T, ids []uint32, out []float64) {
	t := &tiers[simd.Active]
	switch rows := any(rows).(type) {
	case []float32:
		score(t.f32[m], t.exactStep, m, q, rows, ids, out)
	case []uint8:
		score(t.u8[m], t.exactStep, m, q, rows, ids, out)
	case []int8:
		score(t.i8[m], t.exactStep, m, q, rows, ids, out)
	case []Half:
		score(t.f16[m], t.exactStep, m, q, rows, ids, out)
	}
}
