// Package number reads the numbers of a vector in JSON, several times as fast as strconv does.
package number

import (
	"encoding/binary"
	"math"
	"math/bits"
	"strconv"
)

var powersOfTen = [...]float64{
	1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11,
	1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22,
}

var scales = [...]uint64{1, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8}

// ScanFloat32 reads the JSON number at b[start:], correctly rounded and infinite if out of range.
// It returns where the number ends, which is start if there is none.
func ScanFloat32(b []byte, start int) (x float32, end int) {
	const full = 1e18 // one more digit might overflow
	if start >= len(b) {
		return 0, start
	}
	// A vector's signs and lengths are random, so a branch on either is often mispredicted. This compiles to none.
	minus := 0
	if b[start] == '-' {
		minus = 1
	}
	i := start + minus
	var mantissa uint64
	first := i
	for ; i < len(b) && b[i]-'0' < 10; i++ {
		mantissa = mantissa*10 + uint64(b[i]-'0')
	}
	if i == first || b[first] == '0' && i > first+1 {
		return 0, start
	}
	exact, exponent := i-first <= 18, 0
	if i < len(b) && b[i] == '.' {
		i++
		first = i
		for n := 8; n == 8 && len(b)-i >= 8 && mantissa < 1e10; i += n {
			var digits uint64
			digits, n = leadingDigits(binary.LittleEndian.Uint64(b[i:]))
			mantissa = mantissa*scales[n] + digits
		}
		for ; i < len(b) && b[i]-'0' < 10; i++ {
			exact = exact && mantissa < full
			mantissa = mantissa*10 + uint64(b[i]-'0')
		}
		if i == first {
			return 0, start
		}
		exponent = first - i
	}
	if i < len(b) && b[i]|0x20 == 'e' {
		i++
		direction, e := 1, 0
		if i < len(b) && (b[i] == '-' || b[i] == '+') {
			if b[i] == '-' {
				direction = -1
			}
			i++
		}
		for first = i; i < len(b) && b[i]-'0' < 10; i++ {
			e = e*10 + int(b[i]-'0')
		}
		if i == first {
			return 0, start
		}
		exact, exponent = exact && i-first <= 3, exponent+direction*e
	}
	if exact && exponent <= 0 && -exponent < len(powersOfTen) && mantissa < 1<<63 {
		f := float64(int64(mantissa))
		if exponent < 0 {
			f /= powersOfTen[-exponent]
		}
		// f is off by at most two units, which only matters next to a tie between two float32s.
		const dropped, tie = 1<<29 - 1, 1 << 28
		if math.Float64bits(f)&dropped-(tie-4) > 8 {
			return math.Float32frombits(math.Float32bits(float32(f)) | uint32(minus)<<31), i
		}
	}
	f, _ := strconv.ParseFloat(string(b[start:i]), 32) // the syntax is right, and overflow gives ±Inf
	return float32(f), i
}

// leadingDigits converts the n ASCII digits that eight bytes start with, the first in the lowest byte, by adding neighbours pairwise.
func leadingDigits(v uint64) (_ uint64, n int) {
	const zeros = 0x3030303030303030
	n = bits.TrailingZeros64(((v+0x4646464646464646)|(v-zeros))&0x8080808080808080) / 8
	v = (v - zeros) << uint(64-8*n)
	v = (v*10 + v>>8) & 0x00ff00ff00ff00ff
	v = (v*100 + v>>16) & 0x0000ffff0000ffff
	return (v*10000 + v>>32) & 0xffffffff, n
}
