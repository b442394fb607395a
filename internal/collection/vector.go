package collection

import (
	"math"

	"github.com/x448/float16"

	"github.com/cairn-search/cairn/internal/section"
)

// vectorType is how a record stores its vector. The numbers are stored.
type vectorType uint8

const (
	noVector vectorType = iota // a delete
	uint8Vector
	int8Vector
	float16Vector
	float32Vector
)

var elementSize = [...]int{noVector: 0, uint8Vector: 1, int8Vector: 1, float16Vector: 2, float32Vector: 4}

// appendVector adds v in the narrowest type that gives back the same bits.
func appendVector(dst []byte, v []float32) ([]byte, vectorType) {
	if out, t, ok := appendBytes(dst, v); ok {
		return out, t
	}
	out := dst
	for _, x := range v {
		half := float16.Fromfloat32(x)
		if half.Float32() != x {
			return append(dst, section.Bytes(v)...), float32Vector
		}
		out = le.AppendUint16(out, half.Bits())
	}
	return out, float16Vector
}

func appendBytes(dst []byte, v []float32) ([]byte, vectorType, bool) {
	if len(v) == 0 || float32(int32(v[0])) != v[0] {
		return nil, 0, false
	}
	dst = append(dst, make([]byte, len(v))...)
	out := dst[len(dst)-len(v):]
	var inexact, unsigned, signed uint32 // the OR of all values shows whether any passes a byte
	for i, x := range v {
		n := int32(x)
		inexact |= math.Float32bits(float32(n)) ^ math.Float32bits(x)
		unsigned |= uint32(n)
		signed |= uint32(n + 128)
		out[i] = byte(n)
	}
	if unsigned <= math.MaxUint8 {
		return dst, uint8Vector, inexact == 0
	}
	return dst, int8Vector, inexact == 0 && signed <= math.MaxUint8
}

// readVector fills v from b, which has the right length.
func readVector(v []float32, b []byte, t vectorType) {
	switch t {
	case uint8Vector:
		for i, x := range b[:len(v)] {
			v[i] = float32(x)
		}
	case int8Vector:
		for i, x := range b[:len(v)] {
			v[i] = float32(int8(x))
		}
	case float16Vector:
		for i := range v {
			v[i] = float16.Frombits(le.Uint16(b[2*i:])).Float32()
		}
	default:
		copy(section.Bytes(v), b)
	}
}
