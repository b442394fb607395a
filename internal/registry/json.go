package registry

import (
	"errors"
	"fmt"
	"math"
	"math/big"
	"strconv"
	"sync"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"github.com/twmb/avro"
	"google.golang.org/protobuf/types/dynamicpb"

	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/files/connect"
	"github.com/cairn-search/cairn/internal/files/jsonfile"
	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/message"
	"github.com/cairn-search/cairn/internal/section"
)

// maxPayload bounds Avro and Protobuf, in which one byte can stand for a whole object. It is several times the largest row.
const maxPayload = 4 << 20

var (
	errPayload = fmt.Errorf("it is over the limit of %d MiB", maxPayload>>20)
	errText    = fmt.Errorf("it is over the limit of %d MiB once decoded", jsonfile.MaxMessage>>20)
)

// toJSON writes a decoded value as Connect's JSON converter would, except that typed lists of floats go beside the text.
func toJSON(v any, schema *connect.Schema) (message.Payload, error) {
	w := writers.Get().(*writer)
	defer writers.Put(w)
	err := json.MarshalWrite(w, v, w.options)
	written := w.Payload
	written.Schema, w.Payload = schema, message.Payload{}
	return written, err
}

// writer collects a payload.
type writer struct {
	message.Payload
	options json.Options
}

var writers = sync.Pool{New: func() any {
	w := new(writer)
	w.options = json.WithMarshalers(json.JoinMarshalers(json.MarshalToFunc(setAside[float32](w)), json.MarshalToFunc(setAside[float64](w)), marshalers))
	return w
}}

// Write ends a message that swells, as one does whose every byte brings long names or many defaults.
func (w *writer) Write(b []byte) (int, error) {
	if len(w.Bytes)+len(b) > jsonfile.MaxMessage {
		return 0, errText
	}
	w.Bytes = append(w.Bytes, b...)
	return len(b), nil
}

// setAside writes a list's place in the payload's Lists, unless it is inside an array and so cannot be a column.
func setAside[T float32 | float64](w *writer) func(*jsontext.Encoder, []T) error {
	return func(e *jsontext.Encoder, list []T) error {
		for level := range e.StackDepth() {
			if kind, _ := e.StackIndex(level + 1); kind == '[' {
				return errors.ErrUnsupported // which leaves it to be printed
			}
		}
		w.Lists = append(w.Lists, section.Bytes(list))
		return e.WriteToken(jsontext.String(strconv.Itoa(len(w.Lists) - 1)))
	}
}

// A string that is not UTF-8 would come out changed, so it is an error.
var marshalers = json.JoinMarshalers(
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
)

// writeFloat keeps a whole number a float, even where no schema says that it is one.
func writeFloat(e *jsontext.Encoder, x float64) error {
	if x == math.Trunc(x) && !math.IsInf(x, 0) {
		return e.WriteValue(table.AppendJSON(e.AvailableBuffer(), x))
	}
	return e.WriteToken(jsontext.Float(x))
}
