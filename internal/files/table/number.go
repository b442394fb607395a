package table

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/big"
	"slices"
	"strconv"
	"time"

	"github.com/x448/float16"

	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/engine/space"
)

// Number is a packed, little-endian number type, in NumPy's terms.
type Number struct {
	Class byte // 'f', 'i' or 'u'
	Size  int  // in bytes
}

// The types that vectors are usually kept in.
var (
	Uint8   = Number{'u', 1}
	Int8    = Number{'i', 1}
	Int32   = Number{'i', 4}
	Float16 = Number{'f', 2}
	Float32 = Number{'f', 4}
	Float64 = Number{'f', 8}
)

// Valid reports whether the type exists.
func (t Number) Valid() bool {
	wide := t.Size == 2 || t.Size == 4 || t.Size == 8
	return t.Class == 'f' && wide || (t.Class == 'i' || t.Class == 'u') && (wide || t.Size == 1)
}

func (t Number) String() string {
	return map[byte]string{'f': "float", 'i': "int", 'u': "uint"}[t.Class] + strconv.Itoa(8*t.Size)
}

// Bits returns the first number of b, widened with its sign if it has one.
func (t Number) Bits(b []byte) uint64 {
	var word [8]byte
	copy(word[:], b[:t.Size])
	u := binary.LittleEndian.Uint64(word[:])
	if t.Class == 'i' {
		shift := 64 - 8*t.Size
		return uint64(int64(u<<shift) >> shift)
	}
	return u
}

// Float returns the first number of b.
func (t Number) Float(b []byte) float64 {
	switch u := t.Bits(b); {
	case t.Class == 'i':
		return float64(int64(u))
	case t.Class == 'u':
		return float64(u)
	case t.Size == 2:
		return float64(float16.Frombits(uint16(u)).Float32())
	case t.Size == 4:
		return float64(math.Float32frombits(uint32(u)))
	default:
		return math.Float64frombits(u)
	}
}

// Value returns the first number of b as a field value.
func (t Number) Value(b []byte) any {
	switch t.Class {
	case 'f':
		return t.Widen(t.Float(b))
	case 'u':
		return Unsigned(t.Bits(b))
	}
	return int64(t.Bits(b))
}

// Widen returns the shortest decimal number that a float of this type rounds to x, which is what its writer meant.
func (t Number) Widen(x float64) float64 {
	switch t {
	case Float32:
		return fields.Widen(float32(x))
	case Float16:
		const mostDigits = 5
		for decimals := range mostDigits {
			short, _ := strconv.ParseFloat(strconv.FormatFloat(x, 'e', decimals, 64), 64) // it has just been printed
			if float64(float16.Fromfloat32(float32(short)).Float32()) == x {
				return short
			}
		}
	}
	return x
}

// Unsigned returns u as a field value, which is an int64 whenever it can be.
func Unsigned(u uint64) any {
	if u > math.MaxInt64 {
		return u
	}
	return int64(u)
}

// Integer returns an integer's digits as a field value. Beyond 64 bits they stay text, since no
// number type would keep them all.
func Integer(digits string) any {
	if n, err := strconv.ParseInt(digits, 10, 64); err == nil {
		return n
	}
	if u, err := strconv.ParseUint(digits, 10, 64); err == nil {
		return u
	}
	return digits
}

// AppendFloats appends all the numbers in src.
func (t Number) AppendFloats(dst []float32, src []byte) []float32 {
	n := len(src) / t.Size
	dst = slices.Grow(dst, n)
	out := dst[len(dst) : len(dst)+n]
	switch kind := slices.Index(stored[:], t); {
	case kind >= 0:
		space.Kind(kind).Read(out, src)
	case t == Float64:
		for i := range out {
			out[i] = float32(math.Float64frombits(binary.LittleEndian.Uint64(src[8*i:])))
		}
	default:
		for i := range out {
			out[i] = float32(t.Float(src[t.Size*i:]))
		}
	}
	return dst[:len(dst)+n]
}

// stored gives the type of each kind that a vector can be narrowed to.
var stored = [...]Number{space.Float32: Float32, space.Float16: Float16, space.Uint8: Uint8, space.Int8: Int8}

// Narrowest returns the smallest type that holds, bit for bit, the vectors that m has seen.
func Narrowest(m space.LossyKinds) Number { return stored[m.Narrowest()] }

// Pack appends v in this type, which is one that Narrowest has offered.
func (t Number) Pack(dst []byte, v []float32) []byte {
	return space.Kind(slices.Index(stored[:], t)).Append(dst, v)
}

// Timestamp returns the time that lies ticks after the Unix epoch, in UTC.
func Timestamp(ticks, perSecond int64) time.Time {
	return time.Unix(ticks/perSecond, ticks%perSecond*(1e9/perSecond)).UTC()
}

// Date returns midnight UTC of the day that lies days after the Unix epoch.
func Date(days int64) time.Time { return Timestamp(days*24*60*60, 1) }

// Decimal returns a big-endian two's complement integer over 10^scale, as a field value.
func Decimal(b []byte, scale int) any {
	if scale == 0 {
		return Integer(signed(b).String())
	}
	f, _ := strconv.ParseFloat(fmt.Sprintf("%se%d", signed(b), -scale), 64) // out of range gives infinity, which no row may hold
	return f
}

// DecimalText is Decimal for all the digits.
func DecimalText(b []byte, scale int) string {
	r, _ := new(big.Rat).SetString(fmt.Sprintf("%se%d", signed(b), -scale)) // it has just been printed
	return r.FloatString(max(scale, 0))
}

func signed(b []byte) *big.Int {
	n := new(big.Int).SetBytes(b)
	if len(b) > 0 && b[0] >= 0x80 {
		n.Sub(n, new(big.Int).Lsh(big.NewInt(1), uint(8*len(b))))
	}
	return n
}

// UUID formats 16 bytes.
func UUID(b []byte) string {
	return fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:])
}
