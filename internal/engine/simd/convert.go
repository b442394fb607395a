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
