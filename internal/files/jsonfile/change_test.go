package jsonfile

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// shopColumns has a column of each kind that change events treat in its own way.
const shopColumns = `"type": "struct", "fields": [
	{"field": "id", "type": "int32"},
	{"field": "price", "type": "bytes", "optional": true, "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}},
	{"field": "stock", "type": "int32"},
	{"field": "specs", "type": "string", "optional": true, "name": "io.debezium.data.Json"},
	{"field": "acl", "type": "array", "optional": true, "items": {"type": "int32"}},
	{"field": "weights", "type": "array", "optional": true, "items": {"type": "double"}},
	{"field": "vector", "type": "array", "optional": true, "items": {"type": "double"}}]`

func eventFrom(connector, op, before, after string) Message {
	return Message{Value: Payload{Bytes: fmt.Appendf(nil, `{"schema": {"type": "struct", "fields": [{"field": "before", %s}, {"field": "after", %[1]s}]},
		"payload": {"before": %s, "after": %s, "source": {"connector": %q}, "op": %q}}`, shopColumns, before, after, connector, op)}}
}

func postgresEvent(op, before, after string) Message { return eventFrom(postgres, op, before, after) }

func flattenedEvent(row string) Message {
	return Message{Connector: postgres, Value: Payload{Bytes: fmt.Appendf(nil, `{"schema": {%s}, "payload": %s}`, shopColumns, row)}}
}

func bareMessage(value string) Message { return Message{Value: Payload{Bytes: []byte(value)}} }

func underKey(key string, m Message) Message {
	m.Key.Bytes = []byte(key)
	return m
}

func afterKeyChange(m Message) Message {
	m.Moved = true
	return m
}

// lastChange reads messages in turn, and returns the one write of the last.
func lastChange(t *testing.T, topic Topic, messages ...Message) (last Result) {
	t.Helper()
	topic.Dim, topic.Room = 2, 1<<20
	for _, m := range messages {
		m.Topic = &topic
		results, err := m.Read()
		if err != nil || len(results) != 1 {
			t.Fatalf("%s gives %v, %v", m.Value.Bytes, results, err)
		}
		last = results[0]
	}
	return last
}

func TestChangeEvents(t *testing.T) {
	type values = map[string]any
	const (
		nulls   = `{"id": 1, "stock": 5, "weights": null, "vector": null}`
		oldRow  = `{"id": 1, "price": "AQ==", "stock": 4}`
		keyOnly = `{"id": 1, "price": null, "stock": 0}` // Debezium fills in a column that cannot be null
		leftOut = `{"id": 1, "specs": "__debezium_unavailable_value", "vector": [1, 2]}`
	)
	var (
		vector   = []float32{1, 2}
		unsure   = values{"stock": int64(5), "weights": index.UnchangedOrNull}
		cleared  = index.Row{ID: "1", NoVector: true, Fields: values{"stock": int64(5)}}
		inDoubt  = index.Row{ID: "1", Kind: index.Update, Doubts: index.UnsureNull | index.Incomplete, Fields: unsure}
		deleted  = index.Row{ID: "1", Kind: index.Delete}
		asClear  = Topic{NullVector: ClearVector}
		asKeep   = Topic{NullVector: KeepVector}
		oneAfter = func(messages ...Message) []Message { return messages }
	)
	for name, c := range map[string]struct {
		topic    Topic
		messages []Message
		want     index.Row
	}{
		"logical types": {
			messages: oneAfter(postgresEvent("r", "null", `{"id": 1, "price": "B88=", "specs": "{\"eu\": 42}", "vector": [1, 2]}`)),
			want:     index.Row{ID: "1", Vector: vector, Fields: values{"price": 19.99, "specs": values{"eu": int64(42)}}},
		},
		"nulls in an insert":                {messages: oneAfter(postgresEvent("c", "null", nulls)), want: cleared},
		"nulls beside the old row":          {messages: oneAfter(postgresEvent("u", oldRow, nulls)), want: cleared},
		"nulls without the old row":         {messages: oneAfter(postgresEvent("u", "null", nulls)), want: inDoubt},
		"nulls once the identity is undone": {messages: oneAfter(postgresEvent("u", oldRow, nulls), postgresEvent("u", "null", nulls)), want: inDoubt},
		"nulls from another database":       {messages: oneAfter(eventFrom("mysql", "u", "null", nulls)), want: cleared},
		"nulls that are to clear":           {asClear, oneAfter(postgresEvent("u", "null", nulls)), cleared},
		"a null vector that is to be kept": {asKeep, oneAfter(postgresEvent("u", "null", nulls)),
			index.Row{ID: "1", Kind: index.Update, Doubts: index.Incomplete, Fields: unsure}},
		"keep yields to the old row": {asKeep, oneAfter(postgresEvent("u", oldRow, nulls)), cleared},
		"a placeholder": {asClear, oneAfter(postgresEvent("u", "null", leftOut)),
			index.Row{ID: "1", Kind: index.Update, Doubts: index.Incomplete, Vector: vector, Fields: values{"specs": index.Unchanged}}},
		"a placeholder for the vector": {asClear, oneAfter(postgresEvent("u", "null", `{"id": 1, "vector": "__debezium_unavailable_value"}`)),
			index.Row{ID: "1", Kind: index.Update, Doubts: index.Incomplete}},

		"a new key after a whole row": {messages: oneAfter(postgresEvent("d", oldRow, "null"), afterKeyChange(postgresEvent("c", "null", nulls))), want: cleared},
		"a new key after just a key":  {messages: oneAfter(postgresEvent("d", keyOnly, "null"), afterKeyChange(postgresEvent("c", "null", nulls))), want: inDoubt},

		"flattened nulls": {messages: oneAfter(flattenedEvent(nulls)),
			want: index.Row{ID: "1", Kind: index.Update, Doubts: index.UnsureNull, Fields: unsure}},
		"flattened nulls under a new key":   {messages: oneAfter(afterKeyChange(flattenedEvent(nulls))), want: inDoubt},
		"flattened nulls that are to clear": {asClear, oneAfter(flattenedEvent(nulls)), cleared},
		"nulls from any other producer":     {messages: oneAfter(bareMessage(nulls)), want: cleared},
		"a flattened delete":                {messages: oneAfter(underKey("1", flattenedEvent("null"))), want: deleted},
		"a rewritten delete":                {messages: oneAfter(flattenedEvent(`{"id": 1, "vector": null, "__deleted": "true"}`)), want: deleted},

		"a delete":            {messages: oneAfter(postgresEvent("d", keyOnly, "null")), want: deleted},
		"a delete by its key": {messages: oneAfter(underKey(`{"id": 1}`, postgresEvent("d", "null", "null"))), want: deleted},
		"a truncation":        {messages: oneAfter(bareMessage(`{"op": "t", "source": {"table": "items"}}`)), want: index.Row{Kind: index.Truncate}},
		"a patch with an event's names": {messages: oneAfter(bareMessage(`{"id": 1, "op": "d", "source": {"app": "x"}, "_patch": true}`)),
			want: index.Row{ID: "1", Kind: index.Patch, Fields: values{"op": "d", "source.app": "x"}}},

		"a second embedding beside a null vector": {messages: oneAfter(postgresEvent("c", "null", `{"id": 1, "vector": null, "embedding": [1, 2]}`)),
			want: index.Row{ID: "1", NoVector: true, Fields: values{"embedding": []any{int64(1), int64(2)}}}},
		"an excluded embedding beside a null vector": {Topic{Exclude: []string{"embedding"}}, oneAfter(bareMessage(`{"id": 1, "vector": null, "embedding": [1, 2]}`)),
			index.Row{ID: "1", NoVector: true}},
		"a placeholder in an excluded column": {Topic{Exclude: []string{"specs"}}, oneAfter(postgresEvent("u", "null", leftOut)), index.Row{ID: "1", Vector: vector}},

		"a MongoDB document": {
			messages: oneAfter(eventFrom(mongoDB, "u", "null", fmt.Sprintf("%q",
				`{"_id": {"$oid": "ab"}, "vector": [1, 2], "at": {"$date": 1000}, "old": {"$date": {"$numberLong": "-1000"}}, "price": {"$numberDecimal": "1.5"}}`))),
			want: index.Row{ID: "ab", Vector: vector, Fields: values{"at": time.Unix(1, 0), "old": time.Unix(-1, 0), "price": 1.5}},
		},
	} {
		t.Run(name, func(t *testing.T) {
			got := lastChange(t, c.topic, c.messages...)
			must.OK(t, got.Err)
			if diff := cmp.Diff(c.want, got.Row); diff != "" {
				t.Errorf("(-want +got):\n%s", diff)
			}
		})
	}
}

func TestChangeEventsKeepWhatEachPlaceholderStandsFor(t *testing.T) {
	const text = "__debezium_unavailable_value"
	for typ, placeholder := range map[string]string{
		"text":           `"` + text + `"`,
		"bytea":          `"X19kZWJleml1bV91bmF2YWlsYWJsZV92YWx1ZQ=="`,
		"text[]":         `["` + text + `"]`,
		"bytea[]":        `["X19kZWJleml1bV91bmF2YWlsYWJsZV92YWx1ZQ=="]`,
		"uuid[]":         `["b68a35a7-17ad-35b3-af2a-ae46edb4545a"]`,
		"int[]":          strings.ReplaceAll(fmt.Sprint([]byte(text)), " ", ", "),
		"hstore":         fmt.Sprintf("%q", `{"`+text+`":"`+text+`"}`),
		"hstore, as map": `{"` + text + `": "` + text + `"}`,
	} {
		got := lastChange(t, Topic{}, postgresEvent("u", "null", `{"id": 1, "vector": [1, 2], "acl": `+placeholder+`}`))
		if got.Err != nil || got.Row.Kind != index.Update || got.Row.Fields["acl"] != index.Unchanged {
			t.Errorf("%s gives %+v", typ, got)
		}
	}
}

func TestChangeEventsThatAreRefused(t *testing.T) {
	const wider = `{"tenant": 7, "id": 1}`
	for _, c := range []struct {
		message Message
		says    string
		// What is known of the write decides what becomes of the row before it.
		id       string
		kind     index.Kind
		replaces bool
	}{
		{postgresEvent("u", "null", `{"id": 1, "vector": ["a"]}`), "vector", "1", index.Put, true},
		{underKey("1", eventFrom(mongoDB, "u", "null", "null")), `"after" is "null"`, "1", index.Put, true},
		{underKey("1", eventFrom(mongoDB, "u", "null", `"{broken"`)), `"after"`, "1", index.Put, true},
		{postgresEvent("c", "null", `{"id": 1, "meaning": [1, 2]}`), "--vector-column", "1", index.Put, true},
		{underKey(wider, postgresEvent("c", "null", `{"id": 1, "vector": [1, 2]}`)), "--id-column tenant,id", "", index.Put, true},
		{underKey(wider, postgresEvent("d", wider, "null")), "--id-column tenant,id", "", index.Delete, true},
		{bareMessage(`{"_deleted": true}`), "id is missing", "", index.Delete, false},
		{postgresEvent("m", "null", "null"), ErrNoChange.Error(), "", index.Put, false},
	} {
		got := lastChange(t, Topic{}, c.message)
		must.Say(t, got.Err, c.says)
		if got.Row.ID != c.id || got.Row.Kind != c.kind || got.Replaces != c.replaces {
			t.Errorf("the event that says %q gives %+v", c.says, got)
		}
	}
}

// FuzzChangeEvent puts any rows in any event. What stands for a value that was left out must never be stored as one.
func FuzzChangeEvent(f *testing.F) {
	f.Add("u", "null", `{"id": 1, "price": "B88=", "specs": "__debezium_unavailable_value", "weights": null, "vector": null}`, false)
	f.Add("c", `{"id": 1}`, `"{\"_id\": {\"$oid\": \"ab\"}, \"vector\": [1, 2]}"`, true)
	f.Add("d", `{"id": {"$numberLong": "1"}, "stock": 0}`, "null", false)
	f.Fuzz(func(t *testing.T, op, before, after string, moved bool) {
		m := underKey("1", postgresEvent(op, before, after))
		m.Topic, m.Moved = &Topic{Dim: 2, Room: 1 << 20}, moved
		results, _ := m.Read()
		for _, r := range results {
			for name, v := range r.Row.Fields {
				if r.Err == nil && r.Row.Kind != index.Update && (v == index.Unchanged || v == index.UnchangedOrNull) {
					t.Errorf("%s is %v in a write of kind %d", name, v, r.Row.Kind)
				}
			}
		}
	})
}
