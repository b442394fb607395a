package table

import (
	"bytes"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

// DateKey marks a timestamp in JSON, as MongoDB does: {"$date": "2024-01-02T03:04:05Z"}.
const DateKey = "$date"

// A stray byte becomes U+FFFD, which can make two names one.
var jsonOptions = json.JoinOptions(json.Deterministic(true), jsontext.AllowInvalidUTF8(true), jsontext.AllowDuplicateNames(true),
	json.WithMarshalers(json.JoinMarshalers(json.MarshalFunc(marshalFloat), json.MarshalFunc(marshalTime))))

// AppendJSON appends a plain value as JSON in which it keeps its type: a float has a point or an exponent, and a
// time is under DateKey.
func AppendJSON(dst []byte, value any) []byte {
	text, _ := json.Marshal(value, jsonOptions) // with these options, no plain value is refused
	return append(dst, text...)
}

func marshalFloat(x float64) ([]byte, error) {
	text, err := json.Marshal(x)
	if err != nil { // NaN, which means "missing"
		return []byte("null"), nil
	} else if !bytes.ContainsAny(text, ".e") {
		text = append(text, ".0"...)
	}
	return text, nil
}

func marshalTime(t time.Time) ([]byte, error) {
	return json.Marshal(map[string]string{DateKey: t.UTC().Format(time.RFC3339Nano)})
}
