package registry

import (
	"encoding/base64"
	"fmt"
	"math"
	"math/big"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"github.com/twmb/avro"
	"google.golang.org/protobuf/types/dynamicpb"

	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/files/connect"
	"github.com/cairn-search/cairn/internal/files/jsonfile"
	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/section"
)

// maxPayload bounds Avro and Protobuf, in which one byte can stand for a whole object. It is several times the largest row.
const maxPayload = 4 << 20

var (
	errPayload = fmt.Errorf("it is over the limit of %d MiB", maxPayload>>20)
	errText    = fmt.Errorf("it is over the limit of %d MiB once decoded", jsonfile.MaxMessage>>20)
)

// toJSON writes what was decoded from so many bytes as Connect's JSON converter would, except that typed lists of floats are
// packed: see connect.Schema.
func toJSON(v any, size int) ([]byte, error) {
	text := make(boundedText, 0, size+size/2+256)
	err := json.MarshalWrite(&text, v, jsonOptions)
	return text, err
}

// boundedText ends a message that swells, as one does whose every byte brings long names or many defaults.
type boundedText []byte

func (t *boundedText) Write(b []byte) (int, error) {
	if len(*t)+len(b) > jsonfile.MaxMessage {
		return 0, errText
	}
	*t = append(*t, b...)
	return len(b), nil
}

// A string that is not UTF-8 would come out changed, so it is an error.
var jsonOptions = json.WithMarshalers(json.JoinMarshalers(
	json.MarshalToFunc(packed[float32]), json.MarshalToFunc(packed[float64]),
	json.MarshalToFunc(writeFloat),
	json.MarshalToFunc(func(e *jsontext.Encoder, x float32) error { return writeFloat(e, fields.Widen(x)) }),
	json.MarshalToFunc(func(e *jsontext.Encoder, m *dynamicpb.Message) error { return json.MarshalEncode(e, messageValue(m)) }),
	json.MarshalFunc(func(t time.Time) ([]byte, error) { return table.AppendJSON(nil, connect.Clamp(t)), nil }),
	json.MarshalFunc(func(d time.Duration) ([]byte, error) { return table.AppendJSON(nil, connect.TimeOfDay(d)), nil }),
	json.MarshalFunc(func(id [16]byte) ([]byte, error) { return table.AppendJSON(nil, table.UUID(id[:])), nil }),
	json.MarshalFunc(func(r *big.Rat) ([]byte, error) {
		digits, _ := r.FloatPrec() // it came from decimal digits
		return []byte(r.FloatString(digits)), nil
	}),
	json.MarshalToFunc(func(e *jsontext.Encoder, d avro.Duration) error {
		return writeFloat(e, float64(d.Months)*connect.MonthSeconds+float64(d.Days)*connect.DaySeconds+float64(d.Milliseconds)/1e3)
	}),
))

// writeFloat keeps a whole number a float, even where no schema says that it is one.
func writeFloat(e *jsontext.Encoder, x float64) error {
	if x == math.Trunc(x) && !math.IsInf(x, 0) {
		return e.WriteValue(table.AppendJSON(e.AvailableBuffer(), x))
	}
	return e.WriteToken(jsontext.Float(x))
}

func packed[T float32 | float64](e *jsontext.Encoder, list []T) error {
	return e.WriteValue(append(base64.StdEncoding.AppendEncode(append(e.AvailableBuffer(), '"'), section.Bytes(list)), '"'))
}
