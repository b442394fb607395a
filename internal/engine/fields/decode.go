package fields

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math"
	"slices"
	"time"
)

var errEncoding = errors.New("stored fields are damaged")

// Decode returns the named fields that b holds, or all of them if names is nil. It returns nil when
// there are none. The result shares no memory with b, and its times are in UTC.
func Decode(b []byte, names []string) (map[string]any, error) {
	var out map[string]any
	s := scanner{rest: b}
	for s.next() {
		if names != nil && !slices.ContainsFunc(names, func(name string) bool { return name == string(s.name) }) {
			continue
		}
		if out == nil {
			out = map[string]any{}
		}
		out[string(s.name)] = s.value()
	}
	if s.err != nil {
		return nil, s.err
	}
	return out, nil
}

// scanner steps through the fields of one encoded row, checking them as it goes.
type scanner struct {
	rest    []byte
	started bool
	err     error

	name  []byte
	tag   byte
	bits  uint64 // a number's 64 bits, or a time's seconds
	nanos uint64
	text  []byte // a string, or a list's members
}

// next moves to the next field. It reports false at the end, and at damage, for which it sets s.err.
func (s *scanner) next() bool {
	if len(s.rest) == 0 {
		return false
	}
	name, rest, ok := cutText(s.rest)
	if ok && len(rest) > 0 && (!s.started || bytes.Compare(s.name, name) < 0) {
		s.started = true
		s.name = name
		s.tag, s.rest = rest[0], rest[1:]
		if s.readValue() {
			return true
		}
	}
	s.rest = nil
	s.err = errEncoding
	return false
}

func (s *scanner) readValue() (ok bool) {
	switch s.tag {
	case tagFalse, tagTrue:
		return true
	case tagInt, tagTime:
		v, n := binary.Varint(s.rest)
		if n <= 0 {
			return false
		}
		s.bits, s.rest = uint64(v), s.rest[n:]
		if s.tag == tagInt {
			return true
		}
		s.nanos, n = binary.Uvarint(s.rest)
		if n <= 0 {
			return false
		}
		s.rest = s.rest[n:]
		return minSeconds <= v && v <= maxSeconds && s.nanos < uint64(time.Second)
	case tagUint, tagFloat:
		if len(s.rest) < 8 {
			return false
		}
		s.bits, s.rest = binary.LittleEndian.Uint64(s.rest), s.rest[8:]
		if s.tag == tagUint {
			return s.bits > math.MaxInt64
		}
		return math.Abs(math.Float64frombits(s.bits)) <= math.MaxFloat64
	case tagText, tagList:
		s.text, s.rest, ok = cutText(s.rest)
		for members := s.text; ok && s.tag == tagList && len(members) > 0; {
			_, members, ok = cutText(members)
		}
	}
	return ok
}

// members yields the strings of the current field, which is a list.
func (s *scanner) members(yield func([]byte) bool) {
	for rest := s.text; len(rest) > 0; {
		var member []byte
		member, rest, _ = cutText(rest) // readValue checked them
		if !yield(member) {
			return
		}
	}
}

func (s *scanner) value() any {
	switch s.tag {
	case tagInt:
		return int64(s.bits)
	case tagUint:
		return s.bits
	case tagFloat:
		return math.Float64frombits(s.bits)
	case tagText:
		return string(s.text)
	case tagTime:
		return time.Unix(int64(s.bits), int64(s.nanos)).UTC()
	case tagList:
		list := []string{}
		for member := range s.members {
			list = append(list, string(member))
		}
		return list
	}
	return s.tag == tagTrue
}

func cutText(b []byte) (text, rest []byte, ok bool) {
	size, n := binary.Uvarint(b)
	if n <= 0 || size > uint64(len(b)-n) {
		return nil, nil, false
	}
	return b[n : n+int(size)], b[n+int(size):], true
}
