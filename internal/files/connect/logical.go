package connect

import (
	"cmp"
	"encoding/base64"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/cairn-search/cairn/internal/files/table"
)

// The names of the logical types that other formats' are mapped to.
const (
	Decimal         = connectData + "Decimal"
	VariableDecimal = debeziumData + "VariableScaleDecimal"
	Date            = debeziumTime + "Date"
	Time            = debeziumTime + "Time"
	MicroTime       = debeziumTime + "MicroTime"
	Timestamp       = debeziumTime + "Timestamp"
	MicroTimestamp  = debeziumTime + "MicroTimestamp"
	NanoTimestamp   = debeziumTime + "NanoTimestamp"

	connectData, debeziumData, debeziumTime = "org.apache.kafka.connect.data.", "io.debezium.data.", "io.debezium.time."
)

// conversions turn a value as JSON has it into the one that it stands for. Each returns nil for a value of another shape.
var conversions = map[string]func(v any) any{
	Date:                            of(day),
	connectData + "Date":            of(day),
	Timestamp:                       of(instant(1e3)),
	connectData + "Timestamp":       of(instant(1e3)),
	MicroTimestamp:                  of(instant(1e6)),
	NanoTimestamp:                   of(instant(1e9)),
	Time:                            of(timeOfDay(time.Millisecond)),
	connectData + "Time":            of(timeOfDay(time.Millisecond)),
	MicroTime:                       of(timeOfDay(time.Microsecond)),
	debeziumTime + "NanoTime":       of(timeOfDay(time.Nanosecond)),
	debeziumTime + "MicroDuration":  of(func(n int64) any { return float64(n) / 1e6 }),
	debeziumTime + "NanoDuration":   of(func(n int64) any { return float64(n) / 1e9 }),
	debeziumTime + "ZonedTimestamp": of(isoInstant(time.RFC3339)),
	debeziumTime + "IsoTimestamp":   of(isoInstant(time.RFC3339)),
	debeziumTime + "IsoDate":        of(isoInstant("2006-01-02Z07:00")),
	debeziumTime + "IsoTime":        of(func(text string) any { return strings.TrimSuffix(text, "Z") }),
	debeziumTime + "Interval":       of(isoInterval),
}

func of[T any](convert func(T) any) func(any) any {
	return func(v any) any {
		if typed, ok := v.(T); ok {
			return convert(typed)
		}
		return nil
	}
}

// Convert returns the field value that a value from JSON stands for, and may change v. It leaves alone what does not
// have the shape of its type. ParseJSON reads the text of a JSON column.
func (s *Schema) Convert(v any, parseJSON func([]byte) (any, error)) any {
	if s == nil || v == nil {
		return v
	}
	if digits, scale, ok := s.decimal(v); ok {
		return table.Decimal(digits, scale)
	}
	if convert := conversions[s.Name]; convert != nil {
		if converted := convert(v); converted != nil {
			return converted
		}
	}
	switch v := v.(type) {
	case string:
		return s.convertText(v, parseJSON)
	case int64:
		if s.isFloat() {
			return float64(v)
		}
	case []string:
		list := make([]any, len(v))
		for i, member := range v {
			list[i] = member
		}
		return s.Convert(list, parseJSON)
	case []any:
		if s.Type == "map" {
			return s.Convert(pairsAsObject(v), parseJSON)
		}
		for i, member := range v {
			v[i] = s.Items.Convert(member, parseJSON)
		}
		return table.List(v)
	case map[string]any:
		for name, member := range v {
			v[name] = s.Member(name).Convert(member, parseJSON)
		}
	}
	return v
}

func (s *Schema) isFloat() bool { return s.Type == "float" || s.Type == "double" }

func (s *Schema) convertText(text string, parseJSON func([]byte) (any, error)) any {
	switch {
	case s.Name == debeziumData+"Json":
		if v, err := parseJSON([]byte(text)); err == nil {
			return v
		}
	case s.isFloat(): // NaN and the infinities are strings
		if x, err := strconv.ParseFloat(text, 64); err == nil {
			return x
		}
	}
	return text
}

// pairsAsObject reads a map whose keys are not strings.
func pairsAsObject(pairs []any) map[string]any {
	object := map[string]any{}
	for _, member := range pairs {
		if pair, _ := member.([]any); len(pair) == 2 {
			object[fmt.Sprint(pair[0])] = pair[1]
		} else if pair, _ := member.([]string); len(pair) == 2 {
			object[pair[0]] = pair[1]
		}
	}
	return object
}

// maxDecimalText and maxScale are past what any database holds, and bound the arithmetic.
const maxDecimalText, maxScale = 100 << 10, 1 << 15

// decimal returns the big-endian digits and the scale of a value that is a decimal in base64.
func (s *Schema) decimal(v any) (digits []byte, scale int, ok bool) {
	var err error
	switch object, _ := v.(map[string]any); s.Name {
	case Decimal:
		scale, err = strconv.Atoi(cmp.Or(s.Parameters["scale"], "0"))
	case VariableDecimal:
		n, _ := object["scale"].(int64)
		v, scale = object["value"], int(n)
	default:
		return nil, 0, false
	}
	text, ok := v.(string)
	if !ok || err != nil || len(text) > maxDecimalText || scale < -maxScale || scale > maxScale {
		return nil, 0, false
	}
	digits, err = base64.StdEncoding.DecodeString(text)
	return digits, scale, err == nil
}

// ID returns the text that a value from JSON has as an id, if its type has a say in that. A decimal keeps all its digits.
func (s *Schema) ID(v any) (string, bool) {
	if s == nil {
		return "", false
	}
	if digits, scale, ok := s.decimal(v); ok {
		return table.DecimalText(digits, scale), true
	}
	convert := conversions[s.Name]
	if convert == nil {
		return "", false
	}
	switch v := convert(v).(type) {
	case time.Time:
		if strings.HasSuffix(s.Name, "Date") {
			return v.Format(time.DateOnly), true
		}
		return v.Format(time.RFC3339Nano), true
	case string:
		return v, true
	}
	return "", false
}
