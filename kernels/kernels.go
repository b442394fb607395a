// Package kernels computes the distances from one query to many rows.
//
// Rows lie end to end in one slice, each as long as the query. Every function scores the rows that ids
// lists, prefetching them, or the first len(out) rows when ids is nil. It panics if a row is out of
// range, and never reads past a row's end. If ids is longer than out, the surplus rows are prefetched
// for a later call, and the others are taken to have been prefetched by an earlier one.
//
// The best instruction set is chosen when the program starts. The variable CAIRN_KERNELS caps the choice at portable;
// on amd64 at avx2, avx512 or avx512vnni; and on arm64 at neon or dotprod.
package kernels

//go:generate go run -C _gen . -set distances -pkg kernels -out ../distances_amd64.s -stubs ../distances_amd64.go
//go:generate go run -C _gen . -set simd -pkg simd -out ../../internal/engine/simd/asm_amd64.s -stubs ../../internal/engine/simd/asm_amd64.go
//go:generate go run -C _gen ./neon -pkg kernels -out ../distances_arm64
//go:generate go run -C _gen ./neon -pkg simd -out ../../internal/engine/simd/asm_arm64

import (
	"math"
	"unsafe"

	"github.com/cairn-search/cairn/internal/engine/simd"
)

// Metric is a way to measure distance. Smaller is always nearer.
type Metric uint8

// The metrics. Their numbers are stored in snapshots.
const (
	L2     Metric = iota // squared Euclidean distance
	Cosine               // 1 − cosine similarity
	Dot                  // minus the inner product
	L1                   // sum of absolute differences
)

// Half is the bits of an IEEE 754 half-precision number.
type Half uint16

// Element is a type that rows can be stored in.
type Element interface {
	float32 | Half | uint8 | int8
}

// Tier names the instruction set in use, as CAIRN_KERNELS does.
func Tier() string { return simd.Active.String() }

// Codes scores 8-bit rows. Sums are exact before they are rounded to float32, provided that each
// difference fits an int16 and each sum an int32. Under Cosine the query and rows must be codes of
// unit vectors, and the result is L2, which ranks them the same way.
func Codes(m Metric, q []int16, rows []uint8, ids []uint32, out []float32) {
	if m == Cosine {
		m = L2
	}
	t := &tiers[simd.Active]
	score(t.codes[m], t.codesStep, m, q, rows, ids, out)
}

// NibbleBlock is how many values of a row of nibbles fill a cache line. The first half of them are in the
// low halves of its bytes, and the second in the high.
const NibbleBlock = 128

// The range of a query's values for [Nibbles], within which each difference fits a byte.
const MinNibbleQuery, MaxNibbleQuery = -112, 127

// Nibbles scores rows of 4-bit values, whose number must be a multiple of [NibbleBlock]. The value n stands for 2n,
// so that a query can lie between two. The result is the squared distance, less the query's squared norm.
func Nibbles(q []int8, rows []uint8, ids []uint32, out []float32) {
	if len(q)%NibbleBlock != 0 {
		panic("kernels: the query is not whole blocks")
	}
	// The kernels take one element of a query for each of a row.
	pairs := unsafe.Slice((*nibblePair)(unsafe.Pointer(unsafe.SliceData(q))), len(q)/2)
	score(tiers[simd.Active].nibbles, 1, L2, pairs, rows, ids, out)
}

type nibblePair [2]int8

// Floats scores float32 rows in float32 arithmetic. Under Cosine the query and rows must be unit
// vectors, and the result is L2, which is twice their cosine distance.
func Floats(m Metric, q, rows []float32, ids []uint32, out []float32) {
	if m == Cosine {
		m = L2
	}
	t := &tiers[simd.Active]
	score(t.floats[m], t.floatsStep, m, q, rows, ids, out)
}

// Exact scores rows in float64 arithmetic, in which no float32 value overflows or underflows. Equal
// rows get equal results, whatever type they are stored in. Under Cosine no vector may be zero.
func Exact[T Element](m Metric, q []float32, rows []T, ids []uint32, out []float64) {
	var querySquare float64
	if m == Cosine {
		querySquare = SquaredNorm(q)
	}
	ExactWithNorm(m, q, querySquare, rows, ids, out)
}

// ExactWithNorm is [Exact] for a query whose [SquaredNorm] is known.
func ExactWithNorm[T Element](m Metric, q []float32, querySquare float64, rows []T, ids []uint32, out []float64) {
	if m != Cosine {
		exact(m, q, rows, ids, out)
		return
	}
	if ids != nil {
		out = out[:min(len(ids), len(out))]
	}
	const chunk = 64 // rows whose sums are kept on the stack
	var sums [chunk]rowSums
	for at := 0; at < len(out); at += chunk {
		dists := out[at:min(at+chunk, len(out))]
		from, listed := rows, ids
		if ids == nil {
			from = rows[at*len(q):]
		} else {
			listed = ids[at : at+len(dists)]
		}
		exact(Cosine, q, from, listed, sums[:len(dists)])
		// Rounding may push a distance just outside its range of 0 to 2.
		for i, s := range sums[:len(dists)] {
			dists[i] = min(max(1-s.sum/math.Sqrt(querySquare*s.squares), 0), 2)
		}
	}
}

// SquaredNorm returns the sum of v's squares.
//
//go:noinline
func SquaredNorm(v []float32) float64 {
	var out [1]rowSums // inlined into another package, this would move to the heap
	// It is summed as a row's is, so that a vector's cosine distance from itself is zero.
	exact(Cosine, v, v, nil, out[:])
	return out[0].squares
}
