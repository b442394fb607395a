package kernels

import (
	"math"
	"unsafe"

	"github.com/x448/float16"
)

// addRest adds to each listed row's result what its elements from the given one on contribute. It is
// the whole of the portable tier, and finishes rows whose length does not suit the assembly.
func addRest[Q, R, D any](m Metric, q []Q, rows []R, from int, ids []uint32, out []D) {
	switch q := any(q).(type) {
	case []int16:
		addCodes(m, q, any(rows).([]uint8), from, ids, any(out).([]float32))
	case []nibblePair:
		addNibbles(unsafe.Slice(&q[0][0], 2*len(q)), any(rows).([]uint8), ids, any(out).([]float32))
	case []float32:
		switch rows := any(rows).(type) {
		case []float32:
			addFloats(m, q, rows, from, ids, out)
		case []uint8:
			addFloats(m, q, rows, from, ids, out)
		case []int8:
			addFloats(m, q, rows, from, ids, out)
		case []Half:
			addHalves(m, q, rows, from, ids, out)
		}
	}
}

// rowFrom returns a row's elements from the given one on.
func rowFrom[T any](rows []T, id uint32, width, from int) []T {
	end := (int(id) + 1) * width
	_ = rows[end-1] // slicing alone would let a row lie in spare capacity
	return rows[end-width+from : end]
}

func addCodes(m Metric, q []int16, rows []uint8, from int, ids []uint32, out []float32) {
	for i, id := range ids {
		out[i] += float32(sumCodes(m, q[from:], rowFrom(rows, id, len(q), from)))
	}
}

func sumCodes(m Metric, q []int16, row []uint8) (sum int) {
	row = row[:len(q)]
	switch m {
	case Dot:
		for j, x := range q {
			sum -= int(x) * int(row[j])
		}
	case L1:
		for j, x := range q {
			d := int(x) - int(row[j])
			sum += max(d, -d)
		}
	default:
		for j, x := range q {
			d := int(x) - int(row[j])
			sum += d * d
		}
	}
	return sum
}

func addNibbles(q []int8, rows []uint8, ids []uint32, out []float32) {
	const half = NibbleBlock / 2
	for i, id := range ids {
		sum := 0
		for rest, row := q, rowFrom(rows, id, len(q)/2, 0); len(row) > 0; rest, row = rest[NibbleBlock:], row[half:] {
			block := (*[NibbleBlock]int8)(rest)
			for j, b := range (*[half]uint8)(row) {
				low, high := int(b&0x0f), int(b>>4)
				sum += low*(low-int(block[j])) + high*(high-int(block[half+j]))
			}
		}
		out[i] += float32(4 * sum)
	}
}

func addFloats[R float32 | uint8 | int8, D any](m Metric, q []float32, rows []R, from int, ids []uint32, out []D) {
	for i, id := range ids {
		addSums(&out[i], sumFloats(m, q[from:], rowFrom(rows, id, len(q), from), rowSums{}))
	}
}

func addSums[D any](result *D, s rowSums) {
	switch result := any(result).(type) {
	case *float32:
		*result += float32(s.sum)
	case *float64:
		*result += s.sum
	case *rowSums:
		result.sum += s.sum
		result.squares += s.squares
	}
}

// sumFloats carries on some sums. Every metric but Cosine uses only the first.
func sumFloats[R float32 | uint8 | int8](m Metric, q []float32, row []R, s rowSums) rowSums {
	row = row[:len(q)]
	sum, squares := s.sum, s.squares
	switch m {
	case L2:
		for j, x := range q {
			d := float64(x) - float64(row[j])
			sum += d * d
		}
	case Cosine:
		for j, x := range q {
			y := float64(row[j])
			sum += float64(x) * y
			squares += y * y
		}
	case Dot:
		for j, x := range q {
			sum -= float64(x) * float64(row[j])
		}
	case L1:
		for j, x := range q {
			sum += math.Abs(float64(x) - float64(row[j]))
		}
	}
	return rowSums{sum, squares}
}

func addHalves[D any](m Metric, q []float32, rows []Half, from int, ids []uint32, out []D) {
	const chunk = 64 // elements that are widened at once, on the stack
	var wide [chunk]float32
	for i, id := range ids {
		var sum rowSums
		rest := q[from:]
		row := rowFrom(rows, id, len(q), from)
		for len(row) > 0 {
			n := min(len(row), len(wide))
			for j, h := range row[:n] {
				wide[j] = float16.Frombits(uint16(h)).Float32()
			}
			sum = sumFloats(m, rest[:n], wide[:n], sum)
			rest, row = rest[n:], row[n:]
		}
		addSums(&out[i], sum)
	}
}
