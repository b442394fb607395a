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
	nibbles                          kernel
	codesStep, floatsStep, exactStep int
}

const (
	// batchBytes is how much is scored between prefetches. Less means more calls; more asks for rows
	// in bursts, which processors drop.
	batchBytes = 1024
	// rowsAtOnce is how many rows a kernel scores side by side. A batch is a multiple of it.
	rowsAtOnce = 4
	// batchesAhead is how many batches are on their way from memory while one is scored. With more than
	// one, a row whose first request was dropped is asked for again.
	batchesAhead = 2
	// longRun is the number of adjacent rows above which the processor's own prefetcher is left to
	// stream them. It needs a few rows to notice a run.
	longRun = 16
	// Rows that take no more than cachedBytes in all are taken to be in the cache.
	cachedBytes = 128 << 10
)

// score fills out for the rows that ids lists, and decides what to prefetch. The package's comment says
// what a nil ids means, and one that is longer than out.
func score[Q, R, D any](k kernel, step int, m Metric, q []Q, rows []R, ids []uint32, out []D) {
	if ids == nil {
		for len(out) > 0 {
			n := min(len(out), len(simd.Sequence))
			scoreListed(k, step, m, q, rows, simd.Sequence[:n], out)
			rows = rows[n*len(q):]
			out = out[n:]
		}
		return
	}
	// Processors drop prefetches that come too thick, so each row is asked for twice.
	if next := ids[min(len(ids), len(out)):]; len(next) > 0 {
		simd.Prefetch(rows, len(q), next)
		if len(out) > 0 {
			scoreListed(k, step, m, q, rows, ids[:len(out)], out)
		}
		simd.Prefetch(rows, len(q), next)
		return
	}
	if n := len(ids); n > longRun && int(ids[n-1]-ids[0]) == n-1 || n > 0 && len(rows)*int(unsafe.Sizeof(rows[0])) <= cachedBytes {
		scoreListed(k, step, m, q, rows, ids, out)
		return
	}
	rowBytes := len(q) * int(unsafe.Sizeof(rows[0]))
	batch := max(rowsAtOnce, (batchBytes/rowBytes)&^(rowsAtOnce-1))
	simd.Prefetch(rows, len(q), ids[:min(batch, len(ids))])
	for len(ids) > 0 {
		n := min(batch, len(ids))
		simd.Prefetch(rows, len(q), ids[n:min((1+batchesAhead)*batch, len(ids))])
		scoreListed(k, step, m, q, rows, ids[:n], out)
		ids, out = ids[n:], out[n:]
	}
}

// scoreListed gives the kernel as many elements of each row as fill whole steps, and portable Go the rest.
func scoreListed[Q, R, D any](k kernel, step int, m Metric, q []Q, rows []R, ids []uint32, out []D) {
	out = out[:len(ids)]
	cols := 0
	if k != nil {
		cols = len(q) &^ (step - 1)
	}
	if cols == 0 {
		clear(out)
	} else {
		stride := len(q) * int(unsafe.Sizeof(rows[0]))
		listed := (*uint32)(unsafe.Pointer(address(ids)))
		inRange := k(address(q), address(rows), address(out), listed, len(ids), len(rows)/len(q), stride, cols)
		if !inRange {
			panic("kernels: row out of range")
		}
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

// rowSums is what the kernels give for Cosine: a row's inner product with the query, and with itself.
type rowSums struct{ sum, squares float64 }

func exact[T Element, D float64 | rowSums](m Metric, q []float32, rows []T, ids []uint32, out []D) {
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
