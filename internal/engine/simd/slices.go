package simd

import "math"

// useAsm is for the steps that only amd64 has in assembly, which are all but Prefetch and Words.
func useAsm() bool { return haveAsm && Active != Portable }

// vectorStep is how many elements one turn of an assembly loop takes.
const vectorStep = 16

// vectorised returns how many of n elements the assembly converts.
func vectorised(n int) int {
	if useAsm() {
		return n &^ (vectorStep - 1)
	}
	return 0
}

// Affine sets dst[i] to src[i]·gain + shift[i], computed in float64 and held within ±limit.
func Affine(dst, src []float32, shift []float64, gain, limit float64) {
	dst, shift = dst[:len(src)], shift[:len(src)]
	done := vectorised(len(src))
	if done > 0 {
		affineAsm(&dst[0], &src[0], &shift[0], done, gain, -limit, limit)
	}
	for i := done; i < len(src); i++ {
		// The inner conversion forbids a fused multiply-add, so that all machines agree.
		dst[i] = float32(min(max(float64(float64(src[i])*gain)+shift[i], -limit), limit))
	}
}

// Round sets dst[i] to src[i]·gain + shift[i], held within low and high and rounded to even.
func Round(dst []int16, src, shift []float32, gain, low, high float32) {
	dst, shift = dst[:len(src)], shift[:len(src)]
	done := vectorised(len(src))
	if done > 0 {
		roundAsm(&dst[0], &src[0], &shift[0], done, gain, low, high)
	}
	for i := done; i < len(src); i++ {
		dst[i] = int16(math.RoundToEven(float64(min(max(float32(src[i]*gain)+shift[i], low), high))))
	}
}

// Widen copies src to dst.
func Widen(dst []int16, src []uint8) {
	dst = dst[:len(src)]
	done := vectorised(len(src))
	if done > 0 {
		widenAsm(&dst[0], &src[0], done)
	}
	for i := done; i < len(src); i++ {
		dst[i] = int16(src[i])
	}
}

// Whole reports whether every value of src is a whole number from 0 to 255. If so, dst holds them.
func Whole(dst []int16, src []float32) bool {
	dst = dst[:len(src)]
	done := vectorised(len(src))
	if done > 0 && !wholeAsm(&dst[0], &src[0], done) {
		return false
	}
	for i := done; i < len(src); i++ {
		dst[i] = int16(int32(src[i]) & math.MaxUint8)
		// Comparing bits refuses −0, which would not come back from a byte.
		if math.Float32bits(float32(dst[i])) != math.Float32bits(src[i]) {
			return false
		}
	}
	return true
}

// Narrow stores src as bytes, clipping what is out of range.
func Narrow(dst []uint8, src []int16) {
	src = src[:len(dst)]
	done := vectorised(len(src))
	if done > 0 {
		narrowAsm(&dst[0], &src[0], done)
	}
	for i := done; i < len(src); i++ {
		dst[i] = uint8(min(max(src[i], 0), math.MaxUint8))
	}
}

// Within reports whether every value is from low to high.
func Within(src []int16, low, high int16) bool {
	done := vectorised(len(src))
	if done > 0 && !withinAsm(&src[0], done, low, high) {
		return false
	}
	for _, x := range src[done:] {
		if x < low || x > high {
			return false
		}
	}
	return true
}

// Subtract sets dst[i] to dst[i] − (src[i] − zero), held within low and high.
func Subtract(dst []int16, src []uint8, zero, low, high int16) {
	dst = dst[:len(src)]
	done := vectorised(len(src))
	if done > 0 {
		subtractAsm(&dst[0], &src[0], done, zero, low, high)
	}
	for i := done; i < len(src); i++ {
		dst[i] = min(max(dst[i]-int16(src[i])+zero, low), high)
	}
}

// CentredDot returns the sum of (a[i] − zero)·(b[i] − zero), which must fit an int32.
func CentredDot(a, b []uint8, zero int16) (sum int32) {
	b = b[:len(a)]
	done := vectorised(len(a))
	if done > 0 {
		sum = centredDotAsm(&a[0], &b[0], done, zero)
	}
	for i := done; i < len(a); i++ {
		sum += (int32(a[i]) - int32(zero)) * (int32(b[i]) - int32(zero))
	}
	return sum
}

// Lowest returns the first place of the lowest score. There must be one.
func Lowest(scores []float32) (best int) {
	done := vectorised(len(scores))
	if done > 0 {
		best = lowestAsm(&scores[0], done)
	}
	lowest := scores[best]
	for i := done; i < len(scores); i++ {
		if scores[i] < lowest {
			best, lowest = i, scores[i]
		}
	}
	return best
}

// Floats copies src to dst.
func Floats(dst []float32, src []uint8) {
	dst = dst[:len(src)]
	done := vectorised(len(src))
	if done > 0 {
		floatsAsm(&dst[0], &src[0], done)
	}
	for i := done; i < len(src); i++ {
		dst[i] = float32(src[i])
	}
}

// LowBytes stores whole numbers as their low bytes, which suits both int8 and uint8.
func LowBytes(dst []uint8, src []float32) {
	dst = dst[:len(src)]
	done := vectorised(len(src))
	if done > 0 {
		lowBytesAsm(&dst[0], &src[0], done)
	}
	for i := done; i < len(src); i++ {
		dst[i] = uint8(int32(src[i]))
	}
}

// FitBytes reports whether uint8 and int8 hold every value exactly.
func FitBytes(src []float32) (asUint8, asInt8 bool) {
	// Each gathers the bits of all the values, so that the loop has no branch: those that change when
	// a value is made whole, and those of its height above the lowest uint8 and the lowest int8.
	var inexact, unsigned, signed uint32
	done := vectorised(len(src))
	if done > 0 {
		inexact, unsigned, signed = integerBitsAsm(&src[0], done)
	}
	for _, x := range src[done:] {
		n := int32(x)
		inexact |= math.Float32bits(float32(n)) ^ math.Float32bits(x)
		unsigned |= uint32(n)
		signed |= uint32(n - math.MinInt8)
	}
	return inexact == 0 && unsigned <= math.MaxUint8, inexact == 0 && signed <= math.MaxUint8
}
