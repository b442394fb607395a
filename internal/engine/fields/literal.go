package fields

import (
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
)

func equals(field string, value json.Token) (*Filter, error) {
	if value == nil {
		return exists(field).negate(), nil
	}
	keys, err := keysOf(value)
	f := condition(field)
	for _, key := range keys {
		f.keys = append(f.keys, only(key))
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

// keysOf returns the keys that a JSON scalar stands for. A string stands for a string, a member of
// a list and, if it reads as one, a time.
func keysOf(value json.Token) ([][]byte, error) {
	switch v := value.(type) {
	case bool:
		return [][]byte{boolKey(nil, v)}, nil
	case json.Number:
		if i, err := strconv.ParseInt(string(v), 10, 64); err == nil {
			return [][]byte{intKey(nil, i)}, nil
		}
		if u, err := strconv.ParseUint(string(v), 10, 64); err == nil {
			return [][]byte{uintKey(nil, u)}, nil
		}
		f, err := v.Float64()
		if err != nil {
			return nil, fmt.Errorf("%.64s is too large for a 64-bit float", v)
		}
		return [][]byte{numberKey(nil, f, 0)}, nil
	case string:
		keys := [][]byte{append([]byte{kindText}, v...), append([]byte{kindMember}, v...)}
		if t, ok := parseTime(v); ok {
			keys = append(keys, timeKey(nil, t.Unix(), t.Nanosecond()))
		}
		return keys, nil
	}
	return nil, fmt.Errorf("%s is not a value", describe(value))
}

// parseTime reads RFC 3339, and its usual shortenings as UTC: no zone, no seconds, no time of day.
func parseTime(s string) (time.Time, bool) {
	const date = len(time.DateOnly)
	if len(s) < date || s[4] != '-' || s[7] != '-' {
		return time.Time{}, false
	}
	if len(s) > date && s[date] == ' ' {
		s = s[:date] + "T" + s[date+1:]
	}
	s = strings.ToUpper(s)
	for _, layout := range []string{time.RFC3339, time.DateOnly, "2006-01-02T15:04:05", "2006-01-02T15:04Z07:00", "2006-01-02T15:04"} {
		if t, err := time.Parse(layout, s); err == nil {
			return t, true
		}
	}
	return time.Time{}, false
}
