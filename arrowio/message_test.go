package arrowio

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/apache/arrow/go/v17/arrow"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/jsonfile"
	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/message"
	"github.com/cairn-search/cairn/internal/testkit/fieldmodel"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// A messageCase has a key unless that is empty, and the value "null" stands for a tombstone.
type messageCase struct {
	name, key, value string
	topic            Topic
	rows, err        string
	rejects          []string
}

func (c messageCase) arrowMessage() (key, value []byte) {
	if c.key != "" {
		key = []byte(c.key)
	}
	if c.value != "null" {
		value = []byte(c.value)
	}
	return key, value
}

var (
	keyed = Topic{Keyed: true}
	named = Topic{Columns: Columns{ID: "sku", Vector: "ml.e"}}
)

func event(op, before, after string) string {
	return fmt.Sprintf(`{"before": %s, "after": %s, "source": {"connector": "postgresql", "lsn": 24023128}, "op": %q, "ts_ms": 1}`, before, after, op)
}

func wrapped(payload string) string {
	return `{"schema": {"type": "struct", "fields": [{"type": "int32", "field": "id"}]}, "payload": ` + payload + `}`
}

var messageCases = []messageCase{
	{name: "an object", value: "\ufeff {\r\n \"id\": 7,\r\n \"vector\": [1, 2.5e0],\r\n \"a\": {\"b\": [1, null]}}\r\n", rows: "7[1 2.5] a.b=[1 <nil>]"},
	{name: "an array", value: `[{"id": "a", "embedding": [1, 2]}, 5, {"id": "b", "_deleted": true}]`, rows: "a[1 2]; b[] deleted", rejects: []string{"1  \"5\" is not a JSON object"}},
	{name: "Python's words", value: `[{"id": 1, "vector": [1, 2], "x": NaN,}, {"id": 2, "vector": [1, NaN]}]`, rows: "1[1 2]", rejects: []string{"1 2 vector element 1"}},
	{name: "no rows", value: `[]`},
	{
		name: "lines", value: "{\"id\": 1, \"vector\": [1, 2\n{\"id\": 2, \"vector\": \"[3,4]\"}\r\n\n{\"id\": 3, \"vector\": [5]}\n",
		rows: "2[3 4]", rejects: []string{"0  invalid JSON", "2 3 vector has 1 dimensions"},
	},
	{name: "the lines of a broken object are not rows", value: "{\"rows\": [\n  {\"id\": 1, \"vector\": [1, 2]},\n", err: "invalid JSON"},
	{name: "more after an object", value: `{"id": 1, "vector": [1, 2]} x`, err: "invalid JSON"},
	{name: "a bare vector", key: "k", value: `[1, 2]`, err: "something other than objects"},
	{name: "both names", value: `{"id": 1, "vector": [1, 2], "embedding": [3]}`, rows: "1[1 2] embedding=[3]"},
	{name: "a repeated member", value: `{"id": 1, "id": 2, "vector": [1, 2]}`, rejects: []string{`0  "id" has two values`}},
	{name: "no vector", value: `{"id": 1, "emb": [1, 2]}`, rejects: []string{`0 1 vector is missing: the row has no value for "vector" (it has "emb"; ` + "`cairn create --vector-column`"}},
	{name: "a registry's JSON", value: "\x00\x00\x00\x00\x01" + `{"id": 1, "vector": [1, 2]}`, rows: "1[1 2]"},
	{name: "a registry's Avro", value: "\x00\x00\x00\x01\x02{\x06", err: "schema 258: start ingest with --schema-registry"},

	{name: "the key as the id", key: "é 7", value: `{"vector": [1, 2]}`, rows: "é 7[1 2]"},
	{name: "the id before the key", key: "\xff", value: `{"id": 1, "vector": [1, 2]}`, rows: "1[1 2]"},
	{name: "no id", value: `{"vector": [1, 2]}`, rejects: []string{"0  id is missing: the message has no key"}},
	{name: "one key for two rows", key: "k", value: `[{"vector": [1, 2]}, {"id": 1, "vector": [1, 2]}]`, rows: "1[1 2]", rejects: []string{"0  id is missing"}},
	{name: "a tombstone", key: `{"pk": 18446744073709551616}`, value: "null", rows: "18446744073709551616[] deleted"},
	{name: "a key that only looks like JSON", key: `{6F9619FF}`, value: "null", rows: "{6F9619FF}[] deleted"},
	{name: "a wrapped key", key: wrapped(`{"id": 1}`), value: "null", rows: "1[] deleted"},
	{name: "a key of two columns", key: `{"a": 1, "b": 2}`, value: "null", rejects: []string{`0  the key holds "a,b"`}},
	{name: "a binary key", key: "\x00\x00\x07", value: "null", rejects: []string{"is neither UTF-8 text, JSON nor an integer"}},
	{name: "a tombstone with no key", value: "null", err: "empty"},
	{name: "an empty value", key: "k", value: "", err: "null value"},

	{name: "an insert", value: event("c", "null", `{"id": 1, "embedding": [1.0, 2.0], "at": "2024-05-01T12:00:00Z"}`), rows: `1[1 2] at="2024-05-01T12:00:00Z"`},
	{name: "a wrapped update", value: wrapped(event("u", `{"id": 1, "embedding": [0, 0]}`, `{"id": 1, "embedding": "[3,4]"}`)), rows: "1[3 4]"},
	{name: "a delete", value: wrapped(event("d", `{"id": 1, "embedding": null}`, "null")), rows: "1[] deleted"},
	{name: "a delete by its key", key: `{"id": 1}`, value: event("d", "null", "null"), rows: "1[] deleted"},
	{name: "a wrapped row", value: wrapped(`{"id": 1, "vector": [1, 2]}`), rows: "1[1 2]"},
	{name: "a rewritten delete", value: `{"id": 1, "vector": [1, 2], "__deleted": "true"}`, rows: "1[] deleted"},
	{name: "a truncation", value: `{"source": {}, "op": "t"}`, rows: "[] truncate"},
	{name: "a value left out", value: event("u", "null", `{"id": 1, "embedding": [1, 2], "body": "__debezium_unavailable_value"}`), rows: "1[1 2] update body kept"},
	{name: "a row with an event's names", value: `{"id": 1, "vector": [1, 2], "op": "d", "after": 3}`, rows: `1[1 2] after=3 op="d"`},

	{name: "named members", topic: named, value: `{"id": 9, "sku": "a", "ml": {"e": [1, 2]}, "vector": 1}`, rows: "a[1 2] id_=9 vector_=1"},
	{name: "only the named id", topic: named, value: `{"id": 9, "ml.e": [1, 2]}`, rejects: []string{`0  id is missing`}},
	{name: "only the named vector", topic: named, value: `{"sku": 9, "vector": [1, 2]}`, rejects: []string{`0 9 vector is missing`}},
	{name: "the key of another column", topic: named, key: `{"id": 9}`, value: "null", rejects: []string{`0  the key holds "id"`}},

	{name: "keyed", topic: keyed, key: `{"id": 7}`, value: `{"id": "7", "vector": [1, 2]}`, rows: "7[1 2]"},
	{name: "keyed with no key", topic: keyed, value: `{"id": 7, "vector": [1, 2]}`, err: "has no key"},
	{name: "keyed with another key", topic: keyed, key: "8", value: `{"id": 7, "vector": [1, 2]}`, err: "must agree"},
	{name: "keyed with two rows", topic: keyed, key: "7", value: `[{"id": 7, "vector": [1, 2]}, {"id": 8}]`, err: "has 2 rows"},
}

func TestMessages(t *testing.T) {
	for _, c := range messageCases {
		t.Run(c.name, func(t *testing.T) {
			c.topic.Schema = plane
			rows, rejects, err := c.topic.Decode(c.arrowMessage())
			if got := show(rows); got != c.rows {
				t.Errorf("rows\n got %s\nwant %s", got, c.rows)
			}
			var reasons []string
			for _, r := range rejects {
				reasons = append(reasons, fmt.Sprint(r.Row, " ", r.ID, " ", r.Reason))
			}
			wantAll(t, "rejects", reasons, c.rejects...)
			if c.err != "" {
				wantError(t, err, c.err)
			} else if err != nil {
				t.Error(err)
			}
		})
	}
}

func TestArrowGoesByTheNamedColumns(t *testing.T) {
	topic := named
	topic.Schema = plane
	inner := arrow.StructOf(arrow.Field{Name: "e", Type: floatList})
	own := arrowMessage(t, col("id", int64Type, `[9]`), col("sku", stringType, `["a"]`), col("ml", inner, `[{"e": [1, 2]}]`))
	_, clients, _, err := topic.Encode([]index.Row{row(0, "a", values{"id_": 9}, 1, 2)}, 1000)
	must.OK(t, err)
	for _, value := range [][]byte{own, clients} {
		if rows, _, err := topic.Decode(nil, value); err != nil || show(rows) != "a[1 2] id_=9" {
			t.Errorf("got %s, %v", show(rows), err)
		}
	}
	// It would be taken for the id.
	wantError(t, topic.CheckRow(row(0, "a", values{"sku": "b"}, 1, 2)), `cannot be called "sku"`)
}

func TestJSONPastALimitIsRefusedInLittleMemory(t *testing.T) {
	withField := func(value string) string { return `{"id": 1, "vector": [1, 2], "f": ` + value + `}` }
	const many = 1 << 20
	for want, value := range map[string]string{
		"is too deep":             withField(strings.Repeat("[", 100) + strings.Repeat("]", 100)),
		"max depth":               withField(strings.Repeat("[", many) + strings.Repeat("]", many)),
		"are nested more than 32": withField(strings.Repeat(`{"a":`, many) + "1" + strings.Repeat("}", many)),
		"invalid JSON":            strings.Repeat("[", many),
		"64 MiB":                  withField(`"` + strings.Repeat("x", jsonfile.MaxMessage) + `"`),
		"bytes of fields a row":   withField("[" + strings.Repeat("1,", 4*many) + "1]"),
		"16384 dimensions":        `{"id": 1, "vector": [` + strings.Repeat("1,", many) + `1]}`,
		"65536 keys":              "{" + strings.Repeat(`"a":1,`, many) + `"a":1}`,
		"once decoded":            "[" + strings.Repeat("{},", 3*many) + "{}]",
	} {
		data := []byte(value)
		var refusal string
		used := allocated(func() {
			rows, rejects, err := (Topic{Schema: plane}).Decode(nil, data)
			refusal = fmt.Sprint(len(rows), rejects, err)
		})
		if !strings.HasPrefix(refusal, "0 ") || !strings.Contains(refusal, want) || used > 2*message.MaxDecoded {
			t.Errorf("got %.200s after allocating %d bytes, want %s", refusal, used, want)
		}
	}
}

func FuzzDecodeJSON(f *testing.F) {
	for i, c := range messageCases {
		key, value := c.arrowMessage()
		f.Add(key, value, uint8(i))
	}
	f.Fuzz(func(t *testing.T, key, value []byte, choice uint8) {
		topic := []Topic{{}, keyed, named}[choice%3]
		topic.Schema = plane
		rows, _, err := topic.Decode(key, value)
		if err != nil && rows != nil {
			t.Fatalf("rows beside the error %v", err)
		}
		// Whatever is taken can be stored, and means the same when it is sent on.
		for _, r := range rows {
			must.OK(t, plane.CheckRow(r))
			if topic.CheckRow(r) != nil {
				continue
			}
			key, value, _, err := topic.Encode([]index.Row{r}, 1<<20)
			if err != nil { // a time that no Arrow timestamp holds
				continue
			}
			again, rejects, err := topic.Decode(key, value)
			if err != nil || len(again) != 1 || !sameRow(again[0], r) {
				t.Fatalf("%+v came back as %+v, %v, %v", r, again, rejects, err)
			}
		}
	})
}

func sameRow(a, b index.Row) bool {
	stored := func(r index.Row) values {
		withAnObject := values{"x": values{}, "f": r.Fields} // which makes Plain convert every value
		return must.Get(table.Plain(withAnObject))
	}
	return a.ID == b.ID && a.Kind == b.Kind && slices.Equal(a.Vector, b.Vector) && reflect.DeepEqual(stored(a), stored(b))
}

// nested writes the dotted names of the generator's rows as the objects that they stand for.
func nested(flat values) values {
	out := values{}
	for name, v := range flat {
		object := out
		for outer, inner, dotted := strings.Cut(name, "."); dotted; outer, inner, dotted = strings.Cut(name, ".") {
			if object[outer] == nil {
				object[outer] = values{}
			}
			object, name = object[outer].(values), inner
		}
		object[name] = v
	}
	return out
}

func TestEveryRoadGivesTheSameRows(t *testing.T) {
	g := fieldmodel.Generator{Rand: rand.New(rand.NewPCG(6, 6)), Rows: 400}
	var want, written index.Rows
	var lines []string
	for i := range g.Rows {
		r := index.Row{ID: fieldmodel.ID(i), Vector: []float32{g.Float32(), float32(g.NormFloat64())}, Fields: g.Row(i)}
		want = append(want, r)
		r.Fields = nested(r.Fields)
		written = append(written, r)
		object := nested(r.Fields)
		object["id"], object["vector"] = r.ID, []any{r.Vector[0], r.Vector[1]}
		lines = append(lines, string(table.AppendJSON(nil, object)))
	}
	decode := func(topic Topic, key, value []byte) []index.Row {
		topic.Schema = plane
		rows, rejects, err := topic.Decode(key, value)
		if err != nil || rejects != nil {
			t.Fatal(err, rejects)
		}
		return rows
	}
	all := []byte(strings.Join(lines, "\n"))
	roads := map[string][]index.Row{
		"JSON Lines":   decode(Topic{}, nil, all),
		"a JSON array": decode(Topic{}, nil, []byte("["+strings.Join(lines, ",")+"]")),
		"a JSON file":  read(bytes.NewReader(all), "a.jsonl", Options{}).rows,
	}
	for _, line := range lines {
		roads["change events"] = append(roads["change events"], decode(Topic{}, nil, []byte(wrapped(event("u", "null", line))))...)
	}
	for name, topic := range map[string]Topic{"the client": {}, "the client, keyed": keyed} {
		for rest := written; len(rest) > 0; {
			key, value, n, err := topic.Encode(rest, 50000)
			must.OK(t, err)
			roads[name], rest = append(roads[name], decode(topic, key, value)...), rest[n:]
		}
	}
	for _, format := range []string{"jsonl", "arrow", "parquet"} {
		roads["an export as "+format] = read(bytes.NewReader(export(t, format, 2, written)), "a."+format, Options{}).rows
	}
	for name, got := range roads {
		if len(got) != len(want) {
			t.Fatalf("%s: %d rows, want %d", name, len(got), len(want))
		}
		for i, r := range got {
			if r.Version = (index.Version{}); !reflect.DeepEqual(r, want[i]) {
				t.Fatalf("%s\n got %#v\nwant %#v", name, r, want[i])
			}
		}
	}
}
