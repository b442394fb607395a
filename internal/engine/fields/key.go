package fields

import (
	"bytes"
	"encoding/binary"
	"math"
	"slices"
	"sort"
)

// A key stands for a value in an index. It is a kind and then bytes that sort as the values do, so
// every condition on a field comes down to a few intervals of keys. The empty key stands for
// "missing". Kinds are part of the stored format.
const (
	kindBool byte = iota + 1
	kindNumber
	kindTime
	kindText
	kindList // one for each list, so that a field that exists has exactly one key below kindMember

	// A row may have any number of the rest. The first four are for the members of a list, by their type.
	kindMember // text
	kindMemberBool
	kindMemberNumber
	kindMemberTime
	// A string that reads as a time has the key of that instant. This is its second key, which holds its text, for
	// ranges whose bounds are not times, such as "2024".
	kindTimeText
	kindEnd
)

// asMember gives the kind that a value has inside a list.
var asMember = [...]byte{kindBool: kindMemberBool, kindNumber: kindMemberNumber, kindTime: kindMemberTime, kindText: kindMember}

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

// holds reports whether sorted intervals hold a key.
func holds(intervals []interval, key []byte) bool {
	at := sort.Search(len(intervals), func(i int) bool { return bytes.Compare(key, intervals[i].hi) < 0 })
	return at < len(intervals) && bytes.Compare(key, intervals[at].lo) >= 0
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

// keyer lists the keys of a row's fields. What it passes on lasts only until the next call.
type keyer struct {
	// add is given a field's name, which is a dotted path if it leads into a list of objects.
	add       func(name, key []byte)
	name, key []byte
}

func (k *keyer) field(name []byte, v value) {
	k.name = append(k.name[:0], name...)
	if v.isList() {
		k.list(v)
	} else {
		k.scalar(v, false)
	}
}

func (k *keyer) list(v value) {
	k.key = append(k.key[:0], kindList)
	k.add(k.name, k.key)
	for member := range v.members {
		k.member(member)
	}
}

func (k *keyer) member(v value) {
	switch {
	case v.isList():
		k.list(v)
	case v.tag == tagObject:
		outer := len(k.name)
		for s := (scanner{rest: v.text, depth: 1}); s.next(); k.name = k.name[:outer] {
			k.name = append(append(k.name, '.'), s.name...)
			// The path has a value in each of the objects, so it is indexed as a list.
			k.key = append(k.key[:0], kindList)
			k.add(k.name, k.key)
			k.member(s.value)
		}
	case v.tag != tagNull:
		k.scalar(v, true)
	}
}

func (k *keyer) scalar(v value, inList bool) {
	k.key = v.appendKey(k.key[:0])
	if inList {
		k.key[0] = asMember[k.key[0]]
	}
	k.add(k.name, k.key)
	if kind := k.key[0]; v.tag == tagText && (kind == kindTime || kind == kindMemberTime) {
		k.key = append(append(k.key[:0], kindTimeText), v.text...)
		k.add(k.name, k.key)
	}
}

// appendKey appends the key of a scalar.
func (v value) appendKey(dst []byte) []byte {
	switch v.tag {
	case tagInt:
		return intKey(dst, int64(v.bits))
	case tagUint:
		return uintKey(dst, v.bits)
	case tagFloat:
		return numberKey(dst, math.Float64frombits(v.bits), 0)
	case tagTime:
		return timeKey(dst, int64(v.bits), int(v.nanos))
	case tagText:
		if t, ok := parseTime(v.text); ok {
			return timeKey(dst, t.Unix(), t.Nanosecond())
		}
		return append(append(dst, kindText), v.text...)
	}
	return boolKey(dst, v.tag == tagTrue)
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
