package fields

import (
	"bytes"
	"encoding/binary"
	"errors"
	"maps"
	"math"
	"slices"
	"strings"
	"time"
)

var errEncoding = errors.New("stored fields are damaged")

// All stands for every field, among the names of those that are wanted.
const All = "*"

// Decode returns the fields of b that names asks for, or all of them if names is nil. It returns nil when
// there are none. The result shares no memory with b, and its times are in UTC.
//
// A list of strings is a []string, any other an []any, and an object inside one a map[string]any.
func Decode(b []byte, names []string) (map[string]any, error) {
	var out map[string]any
	s := scanner{rest: b}
	for s.next() {
		if names != nil && !wanted(names, s.name, s.tag == tagList) {
			continue
		}
		if out == nil {
			out = map[string]any{}
		}
		out[string(s.name)] = s.decode()
	}
	if s.err != nil {
		return nil, s.err
	}
	return out, nil
}

// Keep removes the decoded fields that names does not ask for, as Decode would have left them out.
func Keep(f map[string]any, names []string) {
	maps.DeleteFunc(f, func(field string, v any) bool { return names != nil && !Wanted(names, field, v) })
}

// Wanted reports whether names asks for a decoded field.
func Wanted(names []string, field string, value any) bool {
	_, hasMembers := value.([]any)
	return wanted(names, []byte(field), hasMembers)
}

// wanted reports whether names asks for a field: by its own name, by that of an object that it is a member of, or,
// if it may be a list of objects, by a path that leads into it.
func wanted(names []string, field []byte, hasMembers bool) bool {
	return slices.ContainsFunc(names, func(name string) bool {
		switch {
		case name == All:
			return true
		case len(name) <= len(field):
			return name == string(field[:len(name)]) && (len(name) == len(field) || field[len(name)] == '.')
		}
		return hasMembers && name[len(field)] == '.' && strings.HasPrefix(name, string(field))
	})
}

// scanner steps through the fields of one encoded row, or the members of an object, checking them as it goes.
type scanner struct {
	rest    []byte
	depth   int
	started bool
	err     error

	name []byte
	value
}

// next moves to the next field. It reports false at the end, and at damage, for which it sets s.err.
func (s *scanner) next() bool {
	if len(s.rest) == 0 {
		return false
	}
	name, rest, ok := cutText(s.rest)
	if ok && (!s.started || bytes.Compare(s.name, name) < 0) {
		s.started, s.name = true, name
		if s.value, s.rest, ok = cutValue(rest, s.depth); ok {
			return true
		}
	}
	s.rest = nil
	s.err = errEncoding
	return false
}

// value is one stored value.
type value struct {
	tag   byte
	bits  uint64 // a number's 64 bits, or a time's seconds
	nanos uint64
	text  []byte // a string, or the members of a list or object
}

// cutValue checks the tag and the value that b starts with, which lie inside so many lists and objects.
func cutValue(b []byte, depth int) (v value, rest []byte, ok bool) {
	if len(b) == 0 {
		return v, nil, false
	}
	v.tag, rest = b[0], b[1:]
	switch v.tag {
	case tagFalse, tagTrue:
		return v, rest, true
	case tagNull:
		return v, rest, depth > 0
	case tagInt, tagTime:
		return cutVarints(v, rest)
	case tagUint, tagFloat:
		if len(rest) < 8 {
			return v, nil, false
		}
		v.bits = binary.LittleEndian.Uint64(rest)
		if v.tag == tagUint {
			return v, rest[8:], v.bits > math.MaxInt64
		}
		return v, rest[8:], math.Abs(math.Float64frombits(v.bits)) <= math.MaxFloat64
	case tagText, tagTexts, tagList, tagObject:
		v.text, rest, ok = cutText(rest)
		return v, rest, ok && v.membersAreSound(depth)
	}
	return v, nil, false
}

func cutVarints(v value, b []byte) (_ value, rest []byte, ok bool) {
	signed, n := binary.Varint(b)
	if n <= 0 {
		return v, nil, false
	}
	v.bits, b = uint64(signed), b[n:]
	if v.tag == tagInt {
		return v, b, true
	}
	if v.nanos, n = binary.Uvarint(b); n <= 0 {
		return v, nil, false
	}
	return v, b[n:], minSeconds <= signed && signed <= maxSeconds && v.nanos < uint64(time.Second)
}

func (v value) membersAreSound(depth int) bool {
	ok, rest := true, v.text
	switch v.tag {
	case tagTexts:
		for ok && len(rest) > 0 {
			_, rest, ok = cutText(rest)
		}
	case tagList:
		for ok = depth < MaxNesting; ok && len(rest) > 0; {
			_, rest, ok = cutValue(rest, depth+1)
		}
	case tagObject:
		s := scanner{rest: rest, depth: depth + 1}
		for ok = depth > 0 && depth < MaxNesting; ok && s.next(); {
			ok = s.tag != tagNull
		}
		ok = ok && s.err == nil
	}
	return ok
}

func (v value) isList() bool { return v.tag == tagTexts || v.tag == tagList }

// members yields the members of a list, which cutValue has checked.
func (v value) members(yield func(value) bool) {
	for rest := v.text; len(rest) > 0; {
		member := value{tag: tagText}
		if v.tag == tagTexts {
			member.text, rest, _ = cutText(rest)
		} else {
			member, rest, _ = cutValue(rest, 1)
		}
		if !yield(member) {
			return
		}
	}
}

func (v value) decode() any {
	switch v.tag {
	case tagInt:
		return int64(v.bits)
	case tagUint:
		return v.bits
	case tagFloat:
		return math.Float64frombits(v.bits)
	case tagText:
		return string(v.text)
	case tagTime:
		return time.Unix(int64(v.bits), int64(v.nanos)).UTC()
	case tagTexts:
		list := []string{}
		for member := range v.members {
			list = append(list, string(member.text))
		}
		return list
	case tagList:
		list := []any{}
		for member := range v.members {
			list = append(list, member.decode())
		}
		return list
	case tagObject:
		object := map[string]any{}
		for s := (scanner{rest: v.text, depth: 1}); s.next(); {
			object[string(s.name)] = s.decode()
		}
		return object
	case tagNull:
		return nil
	}
	return v.tag == tagTrue
}

func cutText(b []byte) (text, rest []byte, ok bool) {
	size, n := binary.Uvarint(b)
	if n <= 0 || size > uint64(len(b)-n) {
		return nil, nil, false
	}
	return b[n : n+int(size)], b[n+int(size):], true
}
