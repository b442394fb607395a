package fields

import (
	"bytes"
	"encoding/binary"
	"math"
	"slices"
)

// A key stands for a value in an index. It is a kind and then bytes that sort as the values do, so
// every condition on a field comes down to a few intervals of keys. The empty key stands for
// "missing". Kinds are part of the stored format.
const (
	kindBool byte = iota + 1
	kindNumber
	kindTime
	kindText
	kindList   // one for each list, so that a field that exists has exactly one key below kindMember
	kindMember // one for each string in a list
)

// interval is the keys from lo up to but not including hi.
type interval struct{ lo, hi []byte }

func only(key []byte) interval { return interval{key, after(key)} }

// after returns the lowest key above key.
func after(key []byte) []byte { return append(slices.Clip(key), 0) }

// single reports whether the interval holds just one key.
func (in interval) single() bool {
	return len(in.hi) == len(in.lo)+1 && in.hi[len(in.lo)] == 0 && bytes.HasPrefix(in.hi, in.lo)
}

func (in interval) intersect(other interval) interval {
	if bytes.Compare(other.lo, in.lo) > 0 {
		in.lo = other.lo
	}
	if bytes.Compare(other.hi, in.hi) < 0 {
		in.hi = other.hi
	}
	return in
}

// union sorts intervals and joins those that touch, in place.
func union(intervals []interval) []interval {
	slices.SortFunc(intervals, func(a, b interval) int { return bytes.Compare(a.lo, b.lo) })
	out := intervals[:0]
	for _, in := range intervals {
		last := len(out) - 1
		switch {
		case bytes.Compare(in.lo, in.hi) >= 0:
		case last < 0 || bytes.Compare(out[last].hi, in.lo) < 0:
			out = append(out, in)
		case bytes.Compare(out[last].hi, in.hi) < 0:
			out[last].hi = in.hi
		}
	}
	return out
}

// eachKey calls add with each key of the scanner's current field. It builds them in buf, which it
// returns for reuse.
func (s *scanner) eachKey(buf []byte, add func(key []byte)) []byte {
	buf = buf[:0]
	switch s.tag {
	case tagFalse, tagTrue:
		buf = boolKey(buf, s.tag == tagTrue)
	case tagInt:
		buf = intKey(buf, int64(s.bits))
	case tagUint:
		buf = uintKey(buf, s.bits)
	case tagFloat:
		buf = numberKey(buf, math.Float64frombits(s.bits), 0)
	case tagTime:
		buf = timeKey(buf, int64(s.bits), int(s.nanos))
	case tagText:
		buf = append(append(buf, kindText), s.text...)
	case tagList:
		for member := range s.members {
			buf = append(append(buf[:0], kindMember), member...)
			add(buf)
		}
		buf = append(buf[:0], kindList)
	}
	add(buf)
	return buf
}

func boolKey(dst []byte, v bool) []byte {
	if v {
		return append(dst, kindBool, 1)
	}
	return append(dst, kindBool, 0)
}

// numberKey is the key of floor+excess, where floor is the highest float64 not above the number.
// The excess is what a large integer loses as a float, so integers and floats sort together exactly.
func numberKey(dst []byte, floor float64, excess uint16) []byte {
	order := math.Float64bits(floor) | 1<<63 // also makes -0 equal 0
	if floor < 0 {
		order = -order // negated, not inverted, so that trailing zeros stay zeros
	}
	dst = binary.BigEndian.AppendUint64(append(dst, kindNumber), order)
	return trimZeros(binary.BigEndian.AppendUint16(dst, excess))
}

func intKey(dst []byte, v int64) []byte {
	if v >= 0 {
		return uintKey(dst, uint64(v))
	}
	floor := float64(v)
	if int64(floor) > v {
		floor = math.Nextafter(floor, math.Inf(-1))
	}
	return numberKey(dst, floor, uint16(v-int64(floor)))
}

func uintKey(dst []byte, v uint64) []byte {
	floor := float64(v)
	if floor >= 1<<64 || uint64(floor) > v {
		floor = math.Nextafter(floor, 0)
	}
	return numberKey(dst, floor, uint16(v-uint64(floor)))
}

func timeKey(dst []byte, seconds int64, nanos int) []byte {
	// Seconds are counted in five bytes from well before the earliest stored time, because a filter's
	// zone can put it a day outside their range.
	const origin = 2 * minSeconds
	s := uint64(seconds - origin)
	dst = binary.BigEndian.AppendUint32(append(dst, kindTime, byte(s>>32)), uint32(s))
	return trimZeros(binary.BigEndian.AppendUint32(dst, uint32(nanos)))
}

// trimZeros shortens a key of fixed length, which keeps its order among its kind.
func trimZeros(key []byte) []byte { return bytes.TrimRight(key, "\x00") }
