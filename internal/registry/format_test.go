package registry_test

import (
	"encoding/binary"
	"fmt"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/sr"

	"github.com/cairn-search/cairn/internal/files/jsonfile"
)

// sample is a schema, a payload and the fields of its row. These are the forms that Confluent's Python serializers do not write.
type sample struct {
	typ                     sr.SchemaType
	schema, payload, fields string
}

func inAvro(typ, payload, fields string) sample {
	return sample{sr.TypeAvro, avroRow(typ), avroStart + payload, fields}
}

func inProtobuf(imports, declared, payload, fields string) sample {
	return sample{sr.TypeProtobuf, protoRow(imports, declared), protoStart + payload, fields}
}

func inJSON(schema, value, fields string) sample {
	return sample{sr.TypeJSON, `{"properties": {"x": ` + schema + `}, "$defs": {"day": {"title": "org.apache.kafka.connect.data.Date"}}}`,
		`{"id": "a", "vector": [1, 2], "x": ` + value + `}`, fields}
}

const secondDay = `{"$date":"1970-01-02T00:00:00Z"}`

var samples = []sample{
	inAvro(`{"type": "bytes", "connect.name": "org.apache.kafka.connect.data.Decimal", "connect.parameters": {"scale": "2"}}`, "\x04\x03\x1f", `{"x":7.99}`),
	inAvro(`{"type": "fixed", "name": "U", "size": 16, "logicalType": "uuid"}`, "0123456789abcdef", `{"x":"30313233-3435-3637-3839-616263646566"}`),
	inAvro(`{"type": "fixed", "name": "D", "size": 12, "logicalType": "duration"}`, "\x00\x00\x00\x00\x01\x00\x00\x00\xf4\x01\x00\x00", `{"x":86400.5}`),
	inAvro(`{"type": "bytes", "logicalType": "big-decimal"}`, "\x08\x04\x03\x1f\x04", `{"x":7.99}`),
	inAvro(`{"type": "long", "logicalType": "timestamp-nanos"}`, "\x02", `{"x":{"$date":"1970-01-01T00:00:00.000000001Z"}}`),
	inAvro(`{"type": "long", "logicalType": "timestamp-millis"}`, "\xfe\xff\xff\xff\xff\xff\xff\xff\xff\x01", `{"x":{"$date":"9999-12-31T23:59:59.999999Z"}}`),
	inAvro(`{"type": "int", "logicalType": "unheard-of"}`, "\x02", `{"x":1}`),
	inAvro(`["null", "double", {"type": "int", "logicalType": "date"}]`, "\x04\x02", `{"x":`+secondDay+`}`),
	inAvro(`["string", {"type": "int", "logicalType": "time-millis"}]`, "\x02\x02", `{"x":"00:00:00.001"}`),
	inAvro(`["string", {"type": "bytes", "logicalType": "decimal", "precision": 4, "scale": 2}]`, "\x02\x04\x03\x1f", `{"x":7.99}`),
	inAvro(`["string", {"type": "bytes", "logicalType": "decimal", "precision": 4, "scale": 2}]`, "\x00\x08Ax8=", `{"x":"Ax8="}`),
	inAvro(`["string", {"type": "array", "items": "float"}]`, "\x02\x02\x00\x00\x80\x3f\x00", `{"x":[1.0]}`),
	inAvro(`{"type": "array", "items": "float"}`, "\x02\xcd\xcc\xcc\x3d\x00", `{"x":[0.1]}`),
	inAvro(`{"type": "record", "name": "Odd", "fields": [{"name": "a,b-c", "type": "int"}]}`, "\x02", `{"x.a,b-c":1}`),
	inAvro(`["null", "string"], "default": "not the first branch"`, "\x00", `{}`),
	inAvro(`"int", "default": null`, "\x02", `{"x":1}`),
	inAvro(`{"type": "record", "name": "Node", "fields": [{"name": "day", "type": {"type": "int", "logicalType": "date"}}, {"name": "next", "type": ["null", "Node"]}]}`,
		"\x02\x02\x02\x00", `{"x.day":`+secondDay+`,"x.next.day":`+secondDay+`}`),
	inAvro(`{"type": "record", "name": "a.Pair", "fields": [
		{"name": "p", "type": {"type": "record", "name": "T", "fields": [{"name": "n", "type": {"type": "int", "logicalType": "date"}}]}},
		{"name": "q", "type": {"type": "record", "name": "b.T", "fields": [{"name": "n", "type": "int"}]}},
		{"name": "r", "type": "T"}, {"name": "s", "type": "b.T"}]}`,
		"\x02\x02\x02\x02", `{"x.p.n":`+secondDay+`,"x.q.n":1,"x.r.n":`+secondDay+`,"x.s.n":1}`),
	inAvro(`{"type": "map", "values": {"type": "array", "items": {"type": "int", "logicalType": "date"}}}`, "\x02\x02k\x02\x02\x00\x00", `{"x.k":[`+secondDay+`]}`),

	inProtobuf(`import "confluent/meta.proto";`, `int32 x = 3 [(confluent.field_meta) = {params: [{key: "connect.name", value: "io.debezium.time.Date"}]}];`,
		"\x18\x01", `{"x":`+secondDay+`}`),
	inProtobuf(`import "confluent/types/decimal.proto";`, `confluent.type.Decimal x = 3;`, "\x1a\x06\x0a\x02\x03\x1f\x18\x02", `{"x":7.99}`),
	inProtobuf("", `enum E { A = 0; } E x = 3;`, "\x18\x07\x20\x01", `{"x":7}`), // and a field that the schema lacks
	inProtobuf("", `repeated double x = 3;`, "\x19\x00\x00\x00\x00\x00\x00\xf0\x3f", `{"x":[1.0]}`),
	inProtobuf("", `repeated Row x = 3;`, "\x1a\x05\x15\xcd\xcc\xcc\x3d", `{"x":[{"id":"","vector":[0.1],"x":[]}]}`),
	inProtobuf("", `map<string, Row> x = 3;`, "\x1a\x0a\x0a\x01k\x12\x05\x15\xcd\xcc\xcc\x3d", `{"x.k.id":"","x.k.vector":[0.1]}`),
	inProtobuf("", `Row x = 3;`, "\x1a\x03\x0a\x01b", `{"x.id":"b"}`),
	{sr.TypeProtobuf, `syntax = "proto2"; message Row { required string id = 1; repeated float vector = 2 [packed = true]; optional int32 x = 3; }`, protoStart, `{}`},
	{sr.TypeProtobuf, `edition = "2023"; message Row { string id = 1; repeated float vector = 2; int32 x = 3; }`, protoStart + "\x18\x00", `{"x":0}`},

	inJSON(`{"anyOf": [{"type": "null"}, {"$ref": "#/$defs/day"}]}`, `1`, `{"x":`+secondDay+`}`),
	inJSON(`{"additionalProperties": {"$ref": "#/$defs/day"}}`, `{"k": 1}`, `{"x.k":`+secondDay+`}`),
	inJSON(`{"type": "array", "connect.type": "map", "items": true}`, `[{"key": 1, "value": 2}]`, `{"x":[{"key":1,"value":2}]}`),
	inJSON(`{"$ref": "#"}`, `{"y": 1}`, `{"x.y":1}`),
	inJSON(`{"$ref": "#/nowhere"}`, `1`, `{"x":1}`),
}

func TestValuesHaveTheirTypes(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	for _, s := range samples {
		r.want("", r.register("rows-value", s.typ, s.schema)+s.payload, "a [1 2] "+s.fields)
	}
}

func TestAListOfFloatsIsNotAnID(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	const floats, list = `{"type": "array", "items": "float"}`, "\x04\x00\x00\x80\x3f\x00\x00\x00\x40\x00"
	r.want(r.register("rows-key", sr.TypeAvro, floats)+list, "", "rejected: …not an id")
	r.want("", r.register("rows-value", sr.TypeAvro, strings.Replace(avroRow(`"null"`), `"string"`, floats, 1))+list+list, "rejected: …neither an integer nor a string")
}

func TestASmallMessageCannotFillTheMemory(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	avro := func(typ string) string { return r.register("rows-value", sr.TypeAvro, avroRow(typ)) + avroStart }
	proto := func(fields string) string {
		return r.register("rows-value", sr.TypeProtobuf, protoRow("", fields)) + protoStart
	}
	count := func(n int64) string { return string(binary.AppendVarint(nil, n)) }
	name := strings.Repeat("n", 64<<10)
	for value, want := range map[string]string{
		avro(`{"type": "array", "items": "double"}`) + count(1<<40):                 "rejected: it cannot be read…",
		avro(`{"type": "map", "values": "int"}`) + count(1<<40):                     "rejected: it cannot be read…",
		avro(`"string"`) + count(1<<40):                                             "rejected: it cannot be read…",
		avro(`"bytes"`) + count(5<<20) + strings.Repeat("b", 5<<20):                 "rejected: …limit of 4 MiB",
		avro(`{"type": "array", "items": {"type": "array", "items": "null"}}`):      "rejected: …take no bytes…",
		avro(`["null", "Row"]`) + strings.Repeat("\x02\x00\x00", 100_000) + "\x00":  "rejected: it cannot be read…",
		proto(`bytes x = 3;`) + "\x1a\x80\x80\xc0\x02" + strings.Repeat("b", 5<<20): "rejected: …limit of 4 MiB",
		proto("")[:5] + count(1<<40):                                                "rejected: …which of the schema's messages…",
		proto("")[:5] + count(1) + count(-1):                                        "rejected: …no message [-1]",

		avro(`{"type": "array", "items": {"type": "enum", "name": "E", "symbols": ["`+name+`"]}}`) + count(1e5) + strings.Repeat("\x00", 1e5+1): "rejected: …once decoded",
		proto(`message M { bool `+name+` = 1; } repeated M x = 3;`) + strings.Repeat("\x1a\x00", 1e4):                                           "rejected: …once decoded",
	} {
		r.want("", value, want)
	}
}

// FuzzPayloads gives any bytes to each sample's schema, as a key and as a value.
func FuzzPayloads(f *testing.F) {
	r := newRig(f)
	var frames []string
	for i, s := range samples {
		frames = append(frames, r.register(fmt.Sprint("my.Record", i), s.typ, s.schema))
		f.Add(uint8(i), s.payload)
		f.Add(uint8(i+1), s.payload[:len(s.payload)-1])
	}
	f.Fuzz(func(t *testing.T, schema uint8, payload string) {
		r := *r
		r.t = t
		data := frames[int(schema)%len(frames)] + payload
		opened, err := r.open("", data)
		if err != nil || opened.Value.Err == nil && len(opened.Value.Bytes) > jsonfile.MaxMessage {
			t.Fatalf("%d bytes, %v", len(opened.Value.Bytes), err)
		}
		for _, outcome := range []string{r.outcome("", data), r.outcome(data, "")} {
			if strings.HasPrefix(outcome, "waits") {
				t.Errorf("bad bytes under a known schema stop the partition: %s", outcome)
			}
		}
	})
}
