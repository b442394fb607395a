package sketch

import (
	"math"

	"github.com/cairn-search/cairn/internal/engine/simd"
)

// Query scores sketches from one point at a time. It is for one goroutine.
type Query struct {
	rotation *rotation
	rotated  []int32
	spare    []int64
	// tables has 16 bytes for each four coordinates: their part in q·s, in steps, for each pattern of signs.
	tables []uint64
	// q·s is step·(the sum of the looked-up bytes − middle).
	step, middle float64
	margin       float64
}

const (
	// tableLevels leaves room for the rounding of an entry's four parts.
	tableLevels = simd.MaxSketchEntry - 2
	// signError is the share of a normal vector's squared length that its signs miss: 1 − 2/π.
	signError = 1 - 2/math.Pi

	// These have a 1 in each of a table's first eight entries, or in those whose number has a bit set.
	eachByte, hasBit0, hasBit1, hasBit2 = 0x0101010101010101, 0x0100010001000100, 0x0101000001010000, 0x0101010100000000
)

// Set aims q from a query's codes.
func (q *Query) Set(codes []int16) {
	width := len(codes)
	if len(q.rotated) != width {
		*q = Query{rotation: rotationOf(width), rotated: make([]int32, width), spare: make([]int64, width), tables: make([]uint64, width/2)}
	}
	rotate(q.rotation, q.rotated, codes, q.spare)
	var widest int32 = 1
	for y := q.rotated; len(y) >= 4; y = y[4:] {
		widest = max(widest, abs(y[0])+abs(y[1])+abs(y[2])+abs(y[3]))
	}
	// The kernel sums a row's entries in 16 bits.
	levels := min(tableLevels, math.MaxUint16/(width/4)-2)
	total := fillTables(q.tables, q.rotated, int64(levels)<<fractionBits/int64(widest))
	q.step, q.middle, q.margin = 2*float64(widest)/float64(levels), float64(total)/2, 0
}

const fractionBits = 40

// fillTables rounds each coordinate to steps, of which a unit has perUnit in fixed point, and returns how many
// they have in all. A coordinate counts in the entries whose sign agrees with its own.
func fillTables(tables []uint64, y []int32, perUnit int64) (total int64) {
	steps := func(y int32) int64 { return (int64(y)*perUnit + 1<<(fractionBits-1)) >> fractionBits }
	for ; len(y) >= 4 && len(tables) >= 2; y, tables = y[4:], tables[2:] {
		a, b, c, d := steps(y[0]), steps(y[1]), steps(y[2]), steps(y[3])
		first := -(a&(a>>63) + b&(b>>63) + c&(c>>63) + d&(d>>63)) // the entry for four minus signs
		eight := first*eachByte + a*hasBit0 + b*hasBit1 + c*hasBit2
		tables[0], tables[1] = uint64(eight), uint64(eight+d*eachByte)
		total += 2*first + a + b + c + d
	}
	return total
}

func abs(x int32) int32 { return (x ^ x>>31) - x>>31 }

// Allow makes Score lower its estimates, by some standard deviations of the error that they have for a row
// within a squared distance.
//
// Signs err only on the part of q − c that is at right angles to the residual, and that part is no longer than
// the row's distance.
func (q *Query) Allow(deviations float64, within float32) {
	rounding := float64(len(q.rotated)) * q.step * q.step / 48
	q.margin = 2 * deviations * math.Sqrt(signError*q.rotation.gain*max(float64(within), 0)+rounding)
}

// Score estimates the squared distance of each row of some blocks, less that of its first word.
func (q *Query) Score(out []float32, blocks []byte) {
	simd.ScoreSketches(out, blocks, q.tables, float32(-2*q.step), float32(2*q.step*q.middle-q.margin))
}
