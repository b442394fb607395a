package connect

import (
	"encoding/base64"
	"fmt"
	"math"
	"math/big"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/google/go-cmp/cmp"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

type object = map[string]any

func parseJSON(text []byte) (v any, err error) {
	err = json.Unmarshal(text, &v)
	return v, err
}

func at(text string) time.Time { return must.Get(time.Parse(time.RFC3339Nano, text)) }

func named(name string) *Schema { return &Schema{Name: name} }

func decimal(scale string) *Schema {
	return &Schema{Name: Decimal, Parameters: map[string]string{"scale": scale}}
}

func TestConvert(t *testing.T) {
	first, last := at("0000-01-01T00:00:00Z"), at("9999-12-31T23:59:59.999999Z")
	for _, c := range []struct {
		schema   *Schema
		in, want any
	}{
		{nil, "B88=", "B88="},
		{decimal("2"), "B88=", 19.99},
		{decimal("2"), "/w==", -0.01},
		{decimal("0"), "Kg==", int64(42)},
		{decimal("-2"), "Kg==", 4200.0},
		{decimal("0"), "AQAAAAAAAAAA", "18446744073709551616"},
		{decimal("2"), 19.99, 19.99}, // the converter's decimal.format=numeric
		{decimal("2"), "not base64", "not base64"},
		{decimal("99999999"), "Kg==", "Kg=="},
		{named(VariableDecimal), object{"scale": int64(3), "value": "B88="}, 1.999},

		{named(Date), int64(19723), at("2024-01-01T00:00:00Z")},
		{named(connectData + "Date"), int64(-1), at("1969-12-31T00:00:00Z")},
		{named(Date), int64(math.MaxInt64), last},
		{named(Date), "today", "today"},
		{named(Timestamp), int64(-1), at("1969-12-31T23:59:59.999Z")},
		{named(connectData + "Timestamp"), int64(1500), at("1970-01-01T00:00:01.5Z")},
		{named(MicroTimestamp), int64(1704067200000001), at("2024-01-01T00:00:00.000001Z")},
		{named(NanoTimestamp), int64(1), at("1970-01-01T00:00:00.000000001Z")},
		{named(MicroTimestamp), int64(9223372036825200000), last},
		{named(MicroTimestamp), int64(-9223372036832400000), first},
		{named(debeziumTime + "ZonedTimestamp"), "2024-01-01T02:00:00.5+02:00", at("2024-01-01T00:00:00.5Z")},
		{named(debeziumTime + "ZonedTimestamp"), "infinity", last},
		{named(debeziumTime + "ZonedTimestamp"), "-infinity", first},
		{named(debeziumTime + "IsoTimestamp"), "+294247-01-10T04:00:25.2Z", last},
		{named(debeziumTime + "IsoDate"), "2024-01-01Z", at("2024-01-01T00:00:00Z")},

		{named(Time), int64(34200250), "09:30:00.25"},
		{named(MicroTime), int64(24 * 3600e6), "24:00:00"},
		{named(MicroTime), int64(-838 * 3600e6), "-838:00:00"},
		{named(debeziumTime + "IsoTime"), "09:30:00Z", "09:30:00"},
		{named(debeziumTime + "MicroDuration"), int64(-1500000), -1.5},
		{named(debeziumTime + "Interval"), "P1Y0M2DT0H-1M0.5S", 367.25*86400 - 59.5},
		{named(debeziumTime + "Interval"), "P1D", "P1D"},

		{named(debeziumData + "Json"), `{"a": [true]}`, object{"a": []any{true}}},
		{named(debeziumData + "Json"), `null`, nil},
		{named(debeziumData + "Json"), `{`, `{`},
		{&Schema{Type: "double"}, int64(3), 3.0},
		{&Schema{Type: "double"}, "-Infinity", math.Inf(-1)},

		{&Schema{Items: decimal("1")}, []string{"AQ==", "Ag=="}, []any{0.1, 0.2}},
		{&Schema{Items: named(Time)}, []any{int64(0)}, []string{"00:00:00"}},
		{&Schema{Items: named(Date)}, []any{nil, int64(0)}, []any{nil, at("1970-01-01T00:00:00Z")}},
		{&Schema{Type: "map", Values: decimal("1")}, []any{[]any{int64(7), "AQ=="}}, object{"7": 0.1}},
		{Parse([]byte(`{"type": "struct", "fields": [{"field": "day", "name": "io.debezium.time.Date"}]}`)),
			object{"day": int64(0), "other": int64(0)}, object{"day": at("1970-01-01T00:00:00Z"), "other": int64(0)}},
	} {
		about := fmt.Sprintf("%v as %+v", c.in, c.schema)
		if diff := cmp.Diff(c.want, c.schema.Convert(c.in, parseJSON)); diff != "" {
			t.Errorf("%s (-want +got):\n%s", about, diff)
		}
	}
}

func TestID(t *testing.T) {
	for _, c := range []struct {
		schema *Schema
		in     any
		want   string // empty if the type has no say
	}{
		{decimal("0"), "Kg==", "42"},
		{decimal("2"), "AJY=", "1.50"},
		{named(VariableDecimal), object{"scale": int64(-2), "value": "Kg=="}, "4200"},
		{named(Date), int64(19723), "2024-01-01"},
		{named(debeziumTime + "IsoDate"), "2024-01-01Z", "2024-01-01"},
		{named(MicroTimestamp), int64(1), "1970-01-01T00:00:00.000001Z"},
		{named(Time), int64(1000), "00:00:01"},
		{named(debeziumData + "Uuid"), "a", ""},
		{nil, int64(1), ""},
	} {
		if got, typed := c.schema.ID(c.in); got != c.want || typed != (c.want != "") {
			t.Errorf("%v as %+v is the id %q (%t), want %q", c.in, c.schema, got, typed, c.want)
		}
	}
}

func TestDecimalsMeanWhatTheirDigitsDo(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	for range 2000 {
		n, scale := big.NewInt(r.Int64()>>r.IntN(64)), 1+r.IntN(25)
		n.Mul(n, big.NewInt(int64(r.Uint64())>>r.IntN(64)))
		digits := fmt.Sprintf("%0*s", scale+1, new(big.Int).Abs(n))
		text := digits[:len(digits)-scale] + "." + digits[len(digits)-scale:]
		bytes := make([]byte, n.BitLen()/8+1)
		if n.Sign() < 0 {
			text = "-" + text
			n.Add(n, new(big.Int).Lsh(big.NewInt(1), uint(8*len(bytes))))
		}
		s, sent := decimal(strconv.Itoa(scale)), base64.StdEncoding.EncodeToString(n.FillBytes(bytes))
		if id, _ := s.ID(sent); id != text || s.Convert(sent, nil) != must.Get(strconv.ParseFloat(text, 64)) {
			t.Fatalf("%s is the id %s and the value %v", text, id, s.Convert(sent, nil))
		}
	}
}

// The types are as Debezium 3.7 describes PostgreSQL's.
func TestLacksPlaceholder(t *testing.T) {
	array := func(typ, name string) *Schema { return &Schema{Type: "array", Items: &Schema{Type: typ, Name: name}} }
	for lacks, types := range map[bool]map[string]*Schema{
		true: {
			"vector": array("double", ""), "halfvec": array("float", ""), "smallint[]": array("int16", ""), "bool[]": array("boolean", ""),
			"numeric(9,2)[]": array("bytes", Decimal), "numeric[]": array("struct", VariableDecimal), "timestamp[]": array("int64", MicroTimestamp),
			"timestamptz[]": array("string", debeziumTime+"ZonedTimestamp"), "an enum[]": array("string", debeziumData+"Enum"),
			"sparsevec": named(debeziumData + "SparseDoubleVector"), "varbit": named(debeziumData + "Bits"),
		},
		false: {
			"unknown": nil, "text": {Type: "string"}, "numeric": named(VariableDecimal), "point": named(debeziumData + "geometry.Point"),
			"text[]": array("string", ""), "uuid[]": array("string", debeziumData+"Uuid"), "bytea[]": array("bytes", ""),
			"int[]": array("int32", ""), "bigint[]": array("int64", ""), "date[]": array("int32", Date),
		},
	} {
		for name, s := range types {
			if s.LacksPlaceholder() != lacks {
				t.Errorf("%s lacks a placeholder: %t, want %t", name, !lacks, lacks)
			}
		}
	}
}

// FuzzConvert gives any value any schema. A time must be one that a field can hold.
func FuzzConvert(f *testing.F) {
	for name := range conversions {
		f.Add(`{"name": "`+name+`"}`, `"P1Y2M3DT4H5M6S"`, int64(math.MinInt64))
	}
	f.Add(`{"name": "`+Decimal+`", "parameters": {"scale": "-9223372036854775808"}}`, `"Kg=="`, int64(0))
	f.Add(`{"name": "`+VariableDecimal+`"}`, `{"value": "Kg=="}`, int64(math.MinInt64))
	f.Add(`{"type": "map", "fields": [null], "values": {"items": {"type": "float"}}}`, `[["a", ["NaN"]], []]`, int64(1))
	f.Fuzz(func(t *testing.T, schema, text string, n int64) {
		s := Parse([]byte(schema))
		s.LacksPlaceholder()
		v, _ := parseJSON([]byte(text))
		if members, ok := v.(object); ok {
			members["scale"] = n
		}
		for _, v := range []any{v, n, strings.Trim(text, `"`)} {
			s.ID(v)
			if when, ok := s.Convert(v, parseJSON).(time.Time); ok && (when.Year() < 0 || when.Year() > 9999) {
				t.Errorf("%v as %s is %v", v, schema, when)
			}
		}
	})
}
