package arrowio

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"runtime"
	"runtime/metrics"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/apache/arrow/go/v17/arrow"
	"github.com/apache/arrow/go/v17/arrow/array"
	"github.com/apache/arrow/go/v17/arrow/ipc"
	"github.com/apache/arrow/go/v17/arrow/memory"
	"github.com/google/go-cmp/cmp"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/message"
)

type values = map[string]any

var (
	float32Type = arrow.PrimitiveTypes.Float32
	floatList   = arrow.ListOf(float32Type)
	int64Type   = arrow.PrimitiveTypes.Int64
	stringType  = arrow.BinaryTypes.String
	dictType    = &arrow.DictionaryType{IndexType: arrow.PrimitiveTypes.Int8, ValueType: stringType}
	plane       = index.Schema{Dim: 2}
)

type column struct {
	name string
	data arrow.Array
}

func col(name string, typ arrow.DataType, json string) column {
	data, _, err := array.FromJSON(memory.DefaultAllocator, typ, strings.NewReader(json), array.WithUseNumber())
	if err != nil {
		panic(err)
	}
	return column{name, data}
}

func batchOf(cols ...column) arrow.Record {
	var fields []arrow.Field
	var data []arrow.Array
	for _, c := range cols {
		fields, data = append(fields, arrow.Field{Name: c.name, Type: c.data.DataType(), Nullable: true}), append(data, c.data)
	}
	return array.NewRecord(arrow.NewSchema(fields, nil), data, int64(data[0].Len()))
}

// stream writes a message with the Arrow library, as a producer would.
func stream(t testing.TB, batches []arrow.Record, opts ...ipc.Option) []byte {
	t.Helper()
	var out bytes.Buffer
	w := ipc.NewWriter(&out, append(opts, ipc.WithSchema(batches[0].Schema()))...)
	for _, b := range batches {
		if err := w.Write(b); err != nil {
			t.Fatal(err)
		}
	}
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	return out.Bytes()
}

func arrowMessage(t testing.TB, cols ...column) []byte {
	return stream(t, []arrow.Record{batchOf(cols...)})
}

func row(number int32, id string, fields values, vector ...float32) index.Row {
	return index.Row{ID: id, Vector: vector, Fields: fields, Version: index.Version{Row: number}}
}

func withoutVector(r index.Row) index.Row {
	r.Vector, r.NoVector = nil, true
	return r
}

func wantDecode(t *testing.T, value []byte, schema index.Schema, want []index.Row, wantRejects ...Reject) {
	t.Helper()
	rows, rejects, err := (Topic{Schema: schema}).Decode(nil, value)
	if err != nil {
		t.Fatal(err)
	}
	clear(value) // the rows must not depend on it
	if diff := cmp.Diff(want, rows); diff != "" {
		t.Errorf("rows (-want +got):\n%s", diff)
	}
	if !slices.EqualFunc(wantRejects, rejects, func(want, got Reject) bool {
		return want.Row == got.Row && want.ID == got.ID && strings.Contains(got.Reason, want.Reason)
	}) {
		t.Errorf("rejects = %+v, want %+v", rejects, wantRejects)
	}
}

func wantError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("error = %v, want one with %q", err, part)
		}
	}
}

func TestDecodeKeepsEachIDWithItsVector(t *testing.T) {
	p := arrow.PrimitiveTypes
	for _, element := range []arrow.DataType{p.Float32, p.Float64, arrow.FixedWidthTypes.Float16, p.Uint8, p.Int8, p.Int64} {
		for _, list := range []arrow.DataType{arrow.FixedSizeListOf(2, element), arrow.ListOf(element), arrow.LargeListOf(element)} {
			t.Run(fmt.Sprint(list), func(t *testing.T) {
				whole := batchOf(col("id", int64Type, `[0, 1, 2, 3, 4, 5, 6]`),
					col("vector", list, `[[9, 9], [1, 2], null, [3, 4], [5, null], [6, 7], [9, 9]]`))
				wantDecode(t, stream(t, []arrow.Record{whole.NewSlice(1, 4), whole.NewSlice(4, 6)}), plane,
					[]index.Row{row(0, "1", nil, 1, 2), withoutVector(row(1, "2", nil)), row(2, "3", nil, 3, 4), row(4, "5", nil, 6, 7)},
					Reject{3, "4", "element 1 is null"})
			})
		}
	}
}

func TestDecodeRejectsBadRowsOnly(t *testing.T) {
	long := strings.Repeat("x", index.MaxFieldBytes+1)
	value := arrowMessage(t,
		col("id", stringType, `["a", "short", "long", "nan", "inf", "huge", "zero", null, "", "`+long[:513]+`", "text", "b"]`),
		col("vector", arrow.ListOf(arrow.PrimitiveTypes.Float64),
			`[[1, 0], [1], [1, 2, 3], ["NaN", 1], [1e300, 1], [1e30, 1], [0, 0], [1, 1], [1, 1], [1, 1], [1, 1], [0, 1]]`),
		col("note", stringType, `[`+strings.Repeat("null, ", 10)+`"`+long+`", null]`))
	wantDecode(t, value, index.Schema{Dim: 2, Metric: index.Cosine},
		[]index.Row{row(0, "a", nil, 1, 0), row(11, "b", nil, 0, 1)},
		Reject{1, "short", "1 dimensions"}, Reject{2, "long", "3 dimensions"}, Reject{3, "nan", "NaN"},
		Reject{4, "inf", "infinite"}, Reject{5, "huge", "overflows"}, Reject{6, "zero", "zero vector"},
		Reject{7, "", "id is missing"}, Reject{8, "", "id is empty"}, Reject{9, "", "512"}, Reject{10, "text", "524288"})
}

func TestDecodeIDTypes(t *testing.T) {
	p := arrow.PrimitiveTypes
	for _, c := range []struct {
		typ      arrow.DataType
		json, id string
	}{
		{p.Int8, `[-128]`, "-128"},
		{p.Uint16, `[65535]`, "65535"},
		{p.Int64, `["-9223372036854775808"]`, "-9223372036854775808"},
		{p.Uint64, `["18446744073709551615"]`, "18446744073709551615"},
		{stringType, `["007"]`, "007"},
		{arrow.BinaryTypes.LargeString, `["é"]`, "é"},
		{arrow.BinaryTypes.StringView, `["longer than twelve bytes"]`, "longer than twelve bytes"},
		{dictType, `["x"]`, "x"},
	} {
		wantDecode(t, arrowMessage(t, col("id", c.typ, c.json), col("vector", floatList, `[[1, 2]]`)), plane, []index.Row{row(0, c.id, nil, 1, 2)})
	}
}

func everyType() arrow.Record {
	return batchOf(
		col("id", int64Type, `[1, 2, 3]`),
		col("vector", floatList, `[[1, 2], [3, 4], null]`),
		col("_deleted", arrow.FixedWidthTypes.Boolean, `[false, null, true]`),
		col("bool", arrow.FixedWidthTypes.Boolean, `[true, null, true]`),
		col("int", arrow.PrimitiveTypes.Int16, `[-5, null, 1]`),
		col("uint", arrow.PrimitiveTypes.Uint64, `["18446744073709551615", 7, 1]`),
		col("float", float32Type, `[0.5, "NaN", 1]`),
		col("text", arrow.BinaryTypes.StringView, `["short", "a string that is not inline", ""]`),
		col("dict", dictType, `["red", "red", null]`),
		col("time", &arrow.TimestampType{Unit: arrow.Millisecond, TimeZone: "UTC"}, `[-1, null, 0]`),
		col("date", arrow.FixedWidthTypes.Date32, `["2024-02-29", null, null]`),
		col("tags", arrow.LargeListOf(stringType), `[["a", ""], [], null]`),
		col("nothing", arrow.Null, `[null, null, null]`))
}

var codecs = map[string][]ipc.Option{"plain": nil, "lz4": {ipc.WithLZ4()}, "zstd": {ipc.WithZstd()}}

func TestDecodeFields(t *testing.T) {
	for name, opts := range codecs {
		t.Run(name, func(t *testing.T) {
			wantDecode(t, stream(t, []arrow.Record{everyType()}, opts...), plane, []index.Row{
				row(0, "1", values{
					"bool": true, "int": int64(-5), "uint": uint64(math.MaxUint64), "float": 0.5, "text": "short", "dict": "red",
					"time": time.UnixMilli(-1), "date": time.Date(2024, 2, 29, 0, 0, 0, 0, time.UTC), "tags": []string{"a", ""},
				}, 1, 2),
				row(1, "2", values{"uint": int64(7), "text": "a string that is not inline", "dict": "red", "tags": []string{}}, 3, 4),
				{ID: "3", Kind: index.Delete, Version: index.Version{Row: 2}},
			})
		})
	}
}

func nestedTypes() arrow.Record {
	member := func(name string, typ arrow.DataType) arrow.Field {
		return arrow.Field{Name: name, Type: typ, Nullable: true}
	}
	part := arrow.StructOf(member("n", int64Type), member("tags", arrow.ListOf(stringType)))
	return batchOf(
		col("id", int64Type, `[1, 2]`),
		col("vector", floatList, `[[1, 2], [3, 4]]`),
		col("rating", float32Type, `[4.7, null]`),
		col("half", arrow.FixedWidthTypes.Float16, `[4.7, null]`),
		col("groups", arrow.ListOf(int64Type), `[[3, null, 12], []]`),
		col("meta", arrow.StructOf(member("part", part)), `[{"part": {"n": 1, "tags": ["a", null]}}, {"part": null}]`),
		col("parts", arrow.ListOf(part), `[[{"n": 1}, null, {"tags": []}], null]`),
		col("pairs", arrow.MapOf(stringType, float32Type), `[[{"key": "k", "value": 0.1}], []]`))
}

func TestDecodeNestedFields(t *testing.T) {
	wantDecode(t, stream(t, []arrow.Record{nestedTypes()}), plane, []index.Row{
		row(0, "1", values{
			"rating": 4.7, "half": 4.7, "groups": []any{int64(3), nil, int64(12)}, "meta.part.n": int64(1), "meta.part.tags": []any{"a", nil},
			"parts": []any{values{"n": int64(1)}, nil, values{"tags": []string{}}}, "pairs": values{"k": 0.1},
		}, 1, 2),
		row(1, "2", values{"groups": []string{}, "pairs": values{}}, 3, 4),
	})
}

func TestDecodeDictionariesThatChange(t *testing.T) {
	with := func(colours string) arrow.Record {
		return batchOf(col("id", int64Type, `[1, 2]`), col("vector", floatList, `[[1, 2], [3, 4]]`), col("c", dictType, colours))
	}
	var want []index.Row
	for i, colour := range []string{"red", "red", "red", "blue", "green", "grey"} {
		want = append(want, row(int32(i), fmt.Sprint(1+i%2), values{"c": colour}, float32(1+i%2*2), float32(2+i%2*2)))
	}
	batches := []arrow.Record{with(`["red", "red"]`), with(`["red", "blue"]`), with(`["green", "grey"]`)}
	wantDecode(t, stream(t, batches, ipc.WithDictionaryDeltas(true)), plane, want)
}

func TestDecodeFloat16FromItsBits(t *testing.T) {
	bits := memory.NewBufferBytes([]byte{0x00, 0x02, 0x01, 0x80})
	halves := array.NewData(arrow.FixedWidthTypes.Float16, 2, []*memory.Buffer{nil, bits}, nil, 0, 0)
	list := array.NewData(arrow.FixedSizeListOf(2, halves.DataType()), 1, []*memory.Buffer{nil}, []arrow.ArrayData{halves}, 0, 0)
	wantDecode(t, arrowMessage(t, col("id", int64Type, `[1]`), column{"vector", array.MakeFromData(list)}), plane,
		[]index.Row{row(0, "1", nil, 0x1p-15, -0x1p-24)})
}

func TestDecodeRefusesUnreadableMessages(t *testing.T) {
	id, vector := col("id", int64Type, `[1]`), col("vector", floatList, `[[1, 2]]`)
	good := arrowMessage(t, id, vector)
	for want, value := range map[string][]byte{
		"empty":                 nil,
		`starts with "hello"`:   []byte("hello"),
		"Avro or Protobuf":      []byte("\x00\x00\x00\x00\x2a\x02a"),
		"file format":           append([]byte("ARROW1\x00\x00"), good...),
		"cut off":               good[:len(good)-9],
		"after the end":         slices.Concat(good, good),
		`it has "id", "emb"`:    arrowMessage(t, id, column{"emb", vector.data}),
		`"id" has two`:          arrowMessage(t, id, id, vector),
		`"id" has type float32`: arrowMessage(t, col("id", float32Type, `[1]`), vector),
		"list of binary":        arrowMessage(t, id, vector, col("sizes", arrow.ListOf(arrow.BinaryTypes.Binary), `[["AA=="]]`)),
	} {
		_, _, err := (Topic{Schema: plane}).Decode(nil, value)
		wantError(t, err, want)
	}
	whole := stream(t, []arrow.Record{everyType(), everyType()})
	var passed []int
	for n := range whole {
		if rows, _, err := (Topic{Schema: plane}).Decode(nil, whole[:n]); err == nil {
			passed = append(passed, len(rows))
		}
	}
	// The end marker is optional, so a stream may end after either batch, and nowhere else.
	if !slices.Equal(passed, []int{3, 6}) {
		t.Errorf("cut messages passed with %v rows", passed)
	}
}

func allocated(do func()) uint64 {
	total := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
	metrics.Read(total)
	before := total[0].Value.Uint64()
	do()
	metrics.Read(total)
	return total[0].Value.Uint64() - before
}

func zeros(typ arrow.FixedWidthDataType, n int) arrow.ArrayData {
	return array.NewData(typ, n, []*memory.Buffer{nil, memory.NewBufferBytes(make([]byte, n*typ.Bytes()))}, nil, 0, 0)
}

func TestDecodeRefusesOversizedMessagesQuickly(t *testing.T) {
	bytesType := &arrow.Uint8Type{}
	block := func(rows, dim int) arrow.Record {
		list := array.NewData(arrow.FixedSizeListOf(int32(dim), bytesType), rows, []*memory.Buffer{nil},
			[]arrow.ArrayData{zeros(bytesType, rows*dim)}, 0, 0)
		return batchOf(column{"id", array.MakeFromData(zeros(bytesType, rows))}, column{"vector", array.MakeFromData(list)})
	}
	for name, b := range map[string]arrow.Record{"elements": block(64, index.MaxDim), "rows": block(40000, 1)} {
		// The same compressed frame over and over, between the schema and the end marker.
		once, twice := stream(t, []arrow.Record{b}, ipc.WithZstd()), stream(t, []arrow.Record{b, b}, ipc.WithZstd())
		end := len(once) - 8
		value := slices.Concat(once[:end], bytes.Repeat(twice[end:len(twice)-8], 70), once[end:])
		var err error
		used := allocated(func() { _, _, err = (Topic{Schema: plane}).Decode(nil, value) })
		if used > 4<<20 {
			t.Errorf("too many %s: the refusal allocated %d bytes", name, used)
		}
		wantError(t, err, "256 MiB")
	}
}

func TestDecodeCountsSharedStringsEachTime(t *testing.T) {
	const rows = 5000
	text := col("", stringType, `["`+strings.Repeat("x", 60000)+`"]`).data
	numbers := array.MakeFromData(zeros(&arrow.Int8Type{}, rows))
	_, _, err := (Topic{Schema: plane}).Decode(nil, arrowMessage(t, column{"id", numbers}, col("vector", floatList, "["+strings.Repeat("[1],", rows-1)+"[1]]"),
		column{"text", array.NewDictionaryArray(dictType, numbers, text)}))
	wantError(t, err, "256 MiB")
}

// checkGuard holds Decode to its promises for any bytes at all.
func checkGuard(t *testing.T, value []byte) {
	rows, rejects, err := (Topic{Schema: plane}).Decode(nil, value)
	if crash := runtime.Error(nil); errors.As(err, &crash) {
		t.Fatalf("a check is missing: %v", err)
	}
	for _, r := range rows {
		if err := plane.CheckRow(r); err != nil {
			t.Fatalf("row %d was let through: %v", r.Version.Row, err)
		}
	}
	rowsAgain, rejectsAgain, errAgain := (Topic{Schema: plane}).Decode(nil, value)
	if fmt.Sprint(err) != fmt.Sprint(errAgain) || !slices.Equal(rejects, rejectsAgain) || len(rows) != len(rowsAgain) {
		t.Fatalf("two decodings differ: %v and %v", err, errAgain)
	}
}

func TestDecodeSurvivesAnyChangedByte(t *testing.T) {
	value := stream(t, []arrow.Record{everyType()})
	used := allocated(func() {
		for i := range value {
			value[i] ^= 0x7f
			checkGuard(t, value)
			value[i] ^= 0x7f
		}
	})
	if used > 256<<20 {
		t.Errorf("%d small messages allocated %d bytes", len(value), used)
	}
}

func FuzzDecode(f *testing.F) {
	small := batchOf(col("id", dictType, `["a", "b"]`), col("vector", arrow.FixedSizeListOf(2, float32Type), `[[1, 2], [3, 4]]`))
	for _, opts := range codecs {
		f.Add(stream(f, []arrow.Record{everyType()}, opts...))
		f.Add(stream(f, []arrow.Record{small, small}, opts...))
		f.Add(stream(f, []arrow.Record{nestedTypes()}, opts...))
	}
	f.Fuzz(func(t *testing.T, value []byte) {
		// Two decodings of a message at the limit, with their garbage.
		if used := allocated(func() { checkGuard(t, value) }); used > 8*message.MaxDecoded {
			t.Fatalf("%d bytes made Decode allocate %d", len(value), used)
		}
	})
}
