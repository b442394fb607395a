package protocol

import (
	"encoding/json"
	"math"
	"slices"
	"strconv"
	"unicode/utf8"

	"github.com/cairn-search/cairn/index"
)

// The functions here write the JSON of reply.go's types without reflection.

// AppendHit appends a Hit.
func AppendHit(b []byte, hit index.Hit) []byte {
	b = append(AppendString(append(b, `{"id":`...), hit.ID), `,"distance":`...)
	b = appendVector(appendFields(appendFloat(b, hit.Distance, 64), hit.Fields), hit.Vector)
	if x, ok := hit.Group.(float64); ok && math.Abs(x) >= 1<<53 {
		// Its plain digits would be read back as an integer, which is another group.
		b = strconv.AppendFloat(append(b, `,"group":`...), x, 'e', -1, 64)
	} else if hit.Group != nil {
		b = appendValue(append(b, `,"group":`...), hit.Group)
	}
	return append(b, '}')
}

// AppendFailure appends the Result of a bad query.
func AppendFailure(b []byte, failed *Error) []byte {
	return append(appendValue(append(b, `{"hits":[],"error":`...), failed), '}')
}

// AppendRecord appends a row.
func AppendRecord(b []byte, r Record) []byte {
	b = appendVector(AppendString(append(b, `{"id":`...), r.ID), r.Vector)
	return append(appendFields(b, r.Fields), '}')
}

func appendVector(b []byte, vector []float32) []byte {
	if len(vector) == 0 {
		return b
	}
	b = append(b, `,"vector":[`...)
	for i, x := range vector {
		b = appendFloat(AppendComma(b, i), float64(x), 32)
	}
	return append(b, ']')
}

// Append appends the position's keys, without braces.
func (p Position) Append(b []byte) []byte {
	if p.Offsets == nil {
		p.Offsets = Offsets{}
	}
	object, _ := json.Marshal(p) // integers and strings always marshal
	return append(b, object[1:len(object)-1]...)
}

// AppendComma appends what goes before element i of a list.
func AppendComma(b []byte, i int) []byte {
	if i > 0 {
		return append(b, ',')
	}
	return b
}

// AppendString appends a JSON string.
func AppendString(b []byte, s string) []byte {
	for i := range len(s) {
		if c := s[i]; c < ' ' || c == '"' || c == '\\' || c >= utf8.RuneSelf-1 {
			return appendMarshaled(b, s)
		}
	}
	return append(append(append(b, '"'), s...), '"')
}

func appendFloat(b []byte, x float64, bits int) []byte {
	switch size := math.Abs(x); {
	case size < 1<<24 && x == math.Trunc(x):
		return strconv.AppendInt(b, int64(x), 10)
	case size >= 1e-6 && size < 1e21:
		return strconv.AppendFloat(b, x, 'f', -1, bits)
	case size <= math.MaxFloat64:
		return strconv.AppendFloat(b, x, 'e', -1, bits)
	default:
		return append(b, "null"...) // JSON has no infinity or NaN
	}
}

func appendFields(b []byte, fields map[string]any) []byte {
	if len(fields) == 0 {
		return b
	}
	names := make([]string, 0, 16)
	for name := range fields {
		names = append(names, name)
	}
	slices.Sort(names)
	b = append(b, `,"fields":{`...)
	for i, name := range names {
		b = appendValue(append(AppendString(AppendComma(b, i), name), ':'), fields[name])
	}
	return append(b, '}')
}

func appendValue(b []byte, value any) []byte {
	switch v := value.(type) {
	case string:
		return AppendString(b, v)
	case int64:
		return strconv.AppendInt(b, v, 10)
	case float64:
		return appendFloat(b, v, 64)
	case bool:
		return strconv.AppendBool(b, v)
	default:
		return appendMarshaled(b, v)
	}
}

func appendMarshaled(b []byte, value any) []byte {
	text, err := json.Marshal(value)
	if err != nil { // no value that an index stores
		return append(b, "null"...)
	}
	return append(b, text...)
}
