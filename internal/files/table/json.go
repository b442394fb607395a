package table

import (
	"bytes"
	"encoding/json"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/go-json-experiment/json/jsontext"
)

// DateKey marks a timestamp in JSON, as MongoDB does: {"$date": "2024-01-02T03:04:05Z"}.
const DateKey = "$date"

// AppendJSON appends a plain value as JSON in which it keeps its type: a float has a point or an exponent, and a
// time is under DateKey.
func AppendJSON(dst []byte, value any) []byte {
	switch v := value.(type) {
	case time.Time:
		return append(v.UTC().AppendFormat(append(dst, `{"`+DateKey+`":"`...), time.RFC3339Nano), `"}`...)
	case string:
		dst, _ = jsontext.AppendQuote(dst, v) // a stray byte becomes U+FFFD
		return dst
	case int64:
		return strconv.AppendInt(dst, v, 10)
	case []string:
		return appendList(dst, v)
	case []any:
		return appendList(dst, v)
	case map[string]any:
		dst = append(dst, '{')
		for _, name := range slices.Sorted(maps.Keys(v)) {
			dst = append(AppendJSON(append(AppendJSON(dst, name), ':'), v[name]), ',')
		}
		return append(bytes.TrimSuffix(dst, []byte(",")), '}')
	}
	text, err := json.Marshal(value)
	if err != nil { // NaN, which means "missing"
		return append(dst, "null"...)
	} else if _, isFloat := value.(float64); isFloat && !bytes.ContainsAny(text, ".e") {
		text = append(text, ".0"...)
	}
	return append(dst, text...)
}

func appendList[T any](dst []byte, list []T) []byte {
	dst = append(dst, '[')
	for _, member := range list {
		dst = append(AppendJSON(dst, member), ',')
	}
	return append(bytes.TrimSuffix(dst, []byte(",")), ']')
}
