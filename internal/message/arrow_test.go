package message_test

import (
	"bytes"
	"errors"
	"strings"
	"testing"

	"github.com/apache/arrow/go/v17/arrow"
	"github.com/apache/arrow/go/v17/arrow/array"
	"github.com/apache/arrow/go/v17/arrow/ipc"
	"github.com/apache/arrow/go/v17/arrow/memory"

	"github.com/cairn-search/cairn/internal/message"
)

var (
	text, integer, boolean = arrow.BinaryTypes.String, arrow.PrimitiveTypes.Int64, arrow.FixedWidthTypes.Boolean
	floats                 = arrow.ListOf(arrow.PrimitiveTypes.Float32)
)

func col(name string, typ arrow.DataType) arrow.Field {
	return arrow.Field{Name: name, Type: typ, Nullable: true}
}

// stream writes JSON rows as a message with the Arrow library, as a producer would.
func stream(rows string, cols ...arrow.Field) string {
	batch, _, err := array.RecordFromJSON(memory.DefaultAllocator, arrow.NewSchema(cols, nil), strings.NewReader(rows))
	if err != nil {
		panic(err)
	}
	var out bytes.Buffer
	w := ipc.NewWriter(&out, ipc.WithSchema(batch.Schema()))
	if err := errors.Join(w.Write(batch), w.Close()); err != nil {
		panic(err)
	}
	return out.String()
}

func arrowStories() []story {
	id, vector, n := col("id", text), col("vector", floats), col("n", integer)
	return []story{
		{name: "null vectors", steps: []step{
			{value: stream(`[{"id": "a", "n": 1}, {"id": "b", "vector": [1, 2]}]`, id, vector, n), want: "put a [none] n=1; put b [1 2]"},
			{value: stream(`[{"id": "a"}]`, id, col("vector", arrow.Null)), want: "put a [none]"},
			{value: stream(`[{"id": "a", "n": 1}]`, id, n), want: "unreadable", reason: "needs the columns"},
			{value: stream(`[{"id": "a", "_patch": false}]`, id, col("_patch", boolean)), want: "bad_row a", reason: "vector is missing"},
		}},
		{name: "patches", steps: []step{
			{value: stream(`[{"id": "a", "_patch": true, "n": 1}, {"id": "b", "_patch": true}]`, id, col("_patch", boolean), n), want: "patch a n=1; patch b n=<nil>"},
			{
				value: stream(`[{"id": "a", "_patch": []}, {"id": "b", "_patch": ["x"], "vector": [1, 2]}, {"id": "c", "n": 1}]`, id, col("_patch", arrow.ListOf(text)), vector, n),
				want:  "patch a; patch b [1 2] x=<nil>; put c [none] n=1",
			},
			{value: stream(`[{"id": "a", "_patch": true, "embedding": [1, 2]}]`, id, col("_patch", boolean), col("embedding", floats)), want: "patch a [1 2]"},
			{value: stream(`[{"id": "a", "_patch": true, "vector": []}]`, id, col("_patch", boolean), vector), want: "bad_row a", reason: "0 dimensions"},
		}},
		{name: "conditional deletes", steps: []step{{
			value: stream(`[{"id": "a", "_deleted.before": 5}, {"id": "b", "_deleted": true}, {"id": "c", "_deleted.before": -1}]`,
				id, col("_deleted", boolean), col("_deleted.before", integer)),
			want: "delete<5 a; delete b; bad_delete c", reason: "not an offset",
		}}},
		{name: "excluded columns", topic: message.Topic{Exclude: []string{"blob", "o.secret"}}, steps: []step{{
			value: stream(`[{"id": "a", "vector": [1, 2], "blob": "AA==", "o": {"n": 1, "secret": 2}}]`,
				id, vector, col("blob", arrow.BinaryTypes.Binary), col("o", arrow.StructOf(n, col("secret", integer)))),
			want: "put a [1 2] o.n=1",
		}}},
		{name: "a composite key", topic: message.Topic{IDColumn: "n,id"}, steps: []step{
			{value: stream(`[{"n": 1, "id": "a/%", "vector": [1, 2]}, {"id": "b"}]`, n, id, vector), want: "put 1/a%2F%25 [1 2] id_=a/% n=1; bad_row", reason: `"n" is missing`},
			{value: stream(`[{"n,id": "1/a", "n": 2, "vector": [1, 2]}]`, col("n,id", text), n, vector), want: "put 1/a [1 2] n=2"},
		}},
		{name: "a bad row on a keyed topic", topic: keyed, steps: []step{
			{key: "7", value: stream(`[{"id": "7", "vector": [1]}]`, id, vector), want: withheld, reason: "1 dimensions"},
		}},
	}
}

func TestArrow(t *testing.T) { run(t, arrowStories()) }
