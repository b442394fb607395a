package fields

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

func equals(field string, literal json.Token) (*Filter, error) {
	if literal == nil {
		return exists(field).negate(), nil
	}
	keys, err := keysOf(literal)
	f := condition(field)
	for _, key := range keys {
		f.keys = append(f.keys, only(key))
	}
	if id, ok := asID(literal); ok && field == idName {
		f.ids = []string{id}
	}
	return f, err
}

// valueRange gathers the bounds in one object of operators. One value must meet them all.
type valueRange struct {
	bounded bool
	keys    []interval // one for each kind that all the bounds can stand for
}

func (r *valueRange) narrow(op string, bound json.Token) error {
	switch bound.(type) {
	case json.Number, string:
	default:
		return fmt.Errorf("%s takes a number, string or timestamp, not %s", op, describe(bound))
	}
	keys, err := keysOf(bound)
	if err != nil {
		return err
	}
	if text, ok := bound.(string); ok {
		keys = append(keys, append([]byte{kindTimeText}, text...))
	}
	var narrowed []interval
	for _, key := range keys {
		in := interval{key[:1], []byte{key[0] + 1}}
		switch op {
		case "$gt":
			in.lo = after(key)
		case "$gte":
			in.lo = key
		case "$lt":
			in.hi = key
		case "$lte":
			in.hi = after(key)
		}
		if !r.bounded {
			narrowed = append(narrowed, in)
		}
		for _, old := range r.keys {
			if old.lo[0] == key[0] {
				narrowed = append(narrowed, in.intersect(old))
			}
		}
	}
	if narrowed == nil {
		return errors.New("one bound is a number and another a string, which no value can meet")
	}
	r.bounded = true
	r.keys = narrowed
	return nil
}

// condition returns the range's condition. A string that reads as a time is compared as one if every bound does too.
func (r *valueRange) condition(field string) *Filter {
	if slices.ContainsFunc(r.keys, func(in interval) bool { return in.lo[0] == kindTime }) {
		r.keys = slices.DeleteFunc(r.keys, func(in interval) bool { return in.lo[0] == kindTimeText })
	}
	return within(field, r.keys...)
}

// keysOf returns the keys that a JSON scalar stands for, alone and as a member of a list. A string stands for a
// string and, if it reads as one, a time.
func keysOf(literal json.Token) ([][]byte, error) {
	var keys [][]byte
	switch v := literal.(type) {
	case bool:
		keys = append(keys, boolKey(nil, v))
	case json.Number:
		key, err := keyOf(v)
		if err != nil {
			return nil, err
		}
		keys = append(keys, key)
	case string:
		keys = append(keys, append([]byte{kindText}, v...))
		if t, ok := parseTime(v); ok {
			keys = append(keys, timeKey(nil, t.Unix(), t.Nanosecond()))
		}
	default:
		return nil, fmt.Errorf("%s is not a value", describe(literal))
	}
	for _, key := range keys {
		keys = append(keys, append([]byte{asMember[key[0]]}, key[1:]...))
	}
	return keys, nil
}

// keyOf returns the key of a scalar.
func keyOf(scalar any) ([]byte, error) {
	encoded, err := appendValue(nil, scalar, place{})
	if err != nil {
		return nil, err
	}
	v, _, ok := cutValue(encoded, 0)
	if !ok || v.isList() {
		return nil, errors.New("it is not a string, a number, a boolean or a time")
	}
	return v.appendKey(nil), nil
}

// maxTimeBytes is more than any time needs, and keeps long texts that start with a date from being copied.
const maxTimeBytes = 64

// parseTime reads RFC 3339, and its usual shortenings as UTC: no zone, no seconds, no time of day. The zone may
// also be written as PostgreSQL and strftime do: +02, +0200.
func parseTime[T string | []byte](text T) (time.Time, bool) {
	const date, minutes = len(time.DateOnly), len("2006-01-02T15:04")
	if len(text) < date || len(text) > maxTimeBytes || text[4] != '-' || text[7] != '-' {
		return time.Time{}, false
	}
	s, layout := strings.ToUpper(string(text)), time.DateOnly
	if s[date:] == "Z" { // as Java writes a date in UTC
		s = s[:date]
	} else if len(s) > date {
		if s[date] == ' ' {
			s = s[:date] + "T" + s[date+1:]
		}
		layout = "2006-01-02T15:04"
		if len(s) > minutes && s[minutes] == ':' {
			layout = "2006-01-02T15:04:05"
		}
		if at := strings.IndexAny(s[date:], "Z+-"); at >= 0 {
			layout += zoneLayouts[len(s)-date-at]
		}
	}
	t, err := time.Parse(layout, s)
	return t, err == nil
}

// zoneLayouts has the layout for a zone of each length.
var zoneLayouts = map[int]string{len("Z"): "Z07:00", len("+02"): "Z07", len("+0200"): "Z0700", len("+02:00"): "Z07:00"}
