package space

import (
	"encoding/binary"

	"github.com/x448/float16"

	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/kernels"
)

// Kind is the type that original vectors are stored in. The numbers are stored in snapshots.
type Kind uint8

// The kinds.
const (
	Float32 Kind = iota
	Float16
	Uint8
	Int8
)

func (k Kind) String() string { return [...]string{"float32", "float16", "uint8", "int8"}[k] }

// Size returns the bytes in one element.
func (k Kind) Size() int { return [...]int{4, 2, 1, 1}[k] }

// Append appends v, which k must hold exactly, to dst.
func (k Kind) Append(dst []byte, v []float32) []byte {
	switch k {
	case Float32:
		return append(dst, section.Bytes(v)...)
	case Float16:
		for _, x := range v {
			dst = binary.LittleEndian.AppendUint16(dst, float16.Fromfloat32(x).Bits())
		}
	default:
		dst = append(dst, make([]byte, len(v))...)
		simd.LowBytes(dst[len(dst)-len(v):], v)
	}
	return dst
}

// LossyKinds is the set of kinds that fail to hold some value exactly.
type LossyKinds uint8

// Add takes v's values into account.
func (m *LossyKinds) Add(v []float32) {
	const integers = 1<<Uint8 | 1<<Int8
	if len(v) > 0 && float32(int32(v[0])) != v[0] {
		*m |= integers // as for most real vectors
	}
	if *m&integers != integers {
		asUint8, asInt8 := simd.FitBytes(v)
		if !asUint8 {
			*m |= 1 << Uint8
		}
		if !asInt8 {
			*m |= 1 << Int8
		}
	}
	// While an integer kind holds all values, so does float16. So it is tried only once both have
	// failed, and only until it fails too.
	if *m == integers {
		for _, x := range v {
			if float16.Fromfloat32(x).Float32() != x {
				*m |= 1 << Float16
				return
			}
		}
	}
}

// Narrowest returns the smallest kind that holds every value seen.
func (m LossyKinds) Narrowest() Kind {
	for _, k := range []Kind{Uint8, Int8, Float16} {
		if m&(1<<k) == 0 {
			return k
		}
	}
	return Float32
}

// Exact gives true distances to rows.
type Exact interface {
	Score(m kernels.Metric, q []float32, squaredNorm float64, ids []uint32, out []float64)
}

// Originals are vectors as their owner wrote them.
type Originals struct {
	Kind Kind
	Data []byte
}

// Score implements Exact.
func (o *Originals) Score(m kernels.Metric, q []float32, squaredNorm float64, ids []uint32, out []float64) {
	switch o.Kind {
	case Float32:
		kernels.ExactWithNorm(m, q, squaredNorm, section.View[float32](o.Data), ids, out)
	case Float16:
		kernels.ExactWithNorm(m, q, squaredNorm, section.View[kernels.Half](o.Data), ids, out)
	case Uint8:
		kernels.ExactWithNorm(m, q, squaredNorm, o.Data, ids, out)
	case Int8:
		kernels.ExactWithNorm(m, q, squaredNorm, section.View[int8](o.Data), ids, out)
	}
}

// Prefetch asks the processor for the listed rows, which have dim dimensions.
func (o *Originals) Prefetch(dim int, ids []uint32) { simd.Prefetch(o.Data, dim*o.Kind.Size(), ids) }

// Read copies a row into dst, whose length is the dimension.
func (o *Originals) Read(dst []float32, row int) {
	o.Kind.Read(dst, o.Data[row*len(dst)*o.Kind.Size():])
}

// Read fills dst from the start of data, which need not be aligned.
func (k Kind) Read(dst []float32, data []byte) {
	data = data[:len(dst)*k.Size()]
	switch k {
	case Float32:
		copy(section.Bytes(dst), data)
	case Float16:
		for i := range dst {
			dst[i] = float16.Frombits(binary.LittleEndian.Uint16(data[2*i:])).Float32()
		}
	case Uint8:
		simd.Floats(dst, data)
	case Int8:
		for i, b := range data {
			dst[i] = float32(int8(b))
		}
	}
}
