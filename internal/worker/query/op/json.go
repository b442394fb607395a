package op

import (
	"encoding/json"
	"math"
	"slices"
	"strconv"
	"unicode/utf8"

	"github.com/cairn-search/cairn/index"
)

// The functions here write the JSON of protocol's reply types without reflection.

// appendMembers appends what a row has beside its id and distance, each member after a comma.
func appendMembers(b []byte, hit index.Hit) []byte {
	b = appendFields(appendVector(b, hit.Vector), hit.Fields)
	if x, ok := hit.Group.(float64); ok && math.Abs(x) >= 1<<53 {
		// Its plain digits would be read back as an integer, which is another group.
		return strconv.AppendFloat(append(b, `,"group":`...), x, 'e', -1, 64)
	} else if hit.Group != nil {
		return appendValue(append(b, `,"group":`...), hit.Group)
	}
	return b
}

// appendHit appends a protocol.Hit.
func appendHit(b []byte, r *row) []byte {
	b = append(appendString(append(b, `{"id":`...), r.ID), `,"distance":`...)
	return append(append(appendFloat(b, r.Distance, 64), r.Members...), '}')
}

// appendRecord appends a protocol.Record.
func appendRecord(b []byte, r *row) []byte {
	return append(append(appendString(append(b, `{"id":`...), r.ID), r.Members...), '}')
}

func appendVector(b []byte, vector []float32) []byte {
	if len(vector) == 0 {
		return b
	}
	b = append(b, `,"vector":[`...)
	for i, x := range vector {
		b = appendFloat(appendComma(b, i), float64(x), 32)
	}
	return append(b, ']')
}

// appendComma appends what goes before element i of a list.
func appendComma(b []byte, i int) []byte {
	if i > 0 {
		return append(b, ',')
	}
	return b
}

// appendString appends a JSON string.
func appendString(b []byte, s string) []byte {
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
		b = appendValue(append(appendString(appendComma(b, i), name), ':'), fields[name])
	}
	return append(b, '}')
}

func appendValue(b []byte, value any) []byte {
	switch v := value.(type) {
	case string:
		return appendString(b, v)
	case int64:
		return strconv.AppendInt(b, v, 10)
	case float64:
		return appendFloat(b, v, 64)
	case bool:
		return strconv.AppendBool(b, v)
	case []string:
		return appendList(b, v, appendString)
	case []any:
		return appendList(b, v, appendValue)
	default:
		return appendMarshaled(b, v)
	}
}

func appendList[T any](b []byte, list []T, appendOne func([]byte, T) []byte) []byte {
	b = append(b, '[')
	for i, v := range list {
		b = appendOne(appendComma(b, i), v)
	}
	return append(b, ']')
}

func appendMarshaled(b []byte, value any) []byte {
	text, err := json.Marshal(value)
	if err != nil { // no value that an index stores
		return append(b, "null"...)
	}
	return append(b, text...)
}
