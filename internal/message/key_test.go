package message_test

import (
	"encoding/binary"
	"fmt"
	"strconv"
	"testing"

	"github.com/cairn-search/cairn/internal/message"
)

const frame = "\x00\x00\x00\x00\x01" // a registry's schema 1

func javaInteger(n int32) string { return string(binary.BigEndian.AppendUint32(nil, uint32(n))) }
func javaLong(n int64) string    { return string(binary.BigEndian.AppendUint64(nil, uint64(n))) }

func wrapped(schema, payload string) string {
	return `{"schema":` + schema + `,"payload":` + payload + `}`
}

// keys has the ids that keys stand for, by what writes them.
var keys = []struct{ producer, key, id string }{
	{"text", "doc 7/é", "doc 7/é"},
	{"text of 4 bytes", "1234", "1234"},
	{"text of 8 bytes", "abcd\tfgh", "abcd\tfgh"},
	{"text with zeros", "007", "007"},
	{"text that is a JSON literal", "null", "null"},
	{"text that is a JSON number", "7.0", "7.0"},
	{"text that is a JSON array", "[1,2]", "[1,2]"},
	{"text in braces", "{6F9619FF}", "{6F9619FF}"},
	{"text with quotes", `"a" or "b"`, `"a" or "b"`},
	{"text like a struct", "Struct{a}", "Struct{a}"},
	{"a JSON serializer's string", `"doc-7"`, "doc-7"},
	{"a JSON serializer's escapes", `"\u00e9\"\/"`, `é"/`},
	{"a JSON serializer's number", "-7", "-7"},
	{"a REST proxy's string of digits", `"007"`, "007"},
	{"a REST proxy's object", `{"id":"a"}`, "a"},
	{"an object with another name", `{"pk": 18446744073709551616}`, "18446744073709551616"},
	{"JsonConverter's string", wrapped(`{"type":"string","optional":false}`, `"a"`), "a"},
	{"JsonConverter's struct", wrapped(`{"type":"struct","fields":[{"type":"int32","field":"id"}]}`, `{"id":7}`), "7"},
	{"JsonConverter with no schema", wrapped("null", "7"), "7"},
	{"StringConverter", "Struct{id=1}", "1"},
	{"StringConverter's punctuation", "Struct{id=a, b}=c}", "a, b}=c"},
	{"Integer", javaInteger(7), "7"},
	{"Integer zero", javaInteger(0), "0"},
	{"a negative Integer", javaInteger(-1), "-1"},
	{"a large Integer", javaInteger(2_000_000_000), "2000000000"},
	{"Long", javaLong(7), "7"},
	{"a Long whose end is JSON", javaLong(0x313233), "3224115"},
	{"a Long that starts as a frame", javaLong(1 << 24), "16777216"},
	{"a Long that is all a frame", javaLong(20001331), "20001331"},
	{"a negative Long", javaLong(-2), "-2"},
	{"a Long that is a time", javaLong(1700000000000), "1700000000000"},
	{"a registry's string", frame + `"doc-7"`, "doc-7"},
	{"a registry's object", frame + `{"id":7}`, "7"},
	{"a registry's number of 8 bytes", frame + "123", "123"},
	{"ByLogicalTableRouter", `{"id":7,"__dbz__physicalTableIdentifier":"shop.shard1.items"}`, "7"},
	{"ByLogicalTableRouter and StringConverter", "Struct{id=7,__dbz__physicalTableIdentifier=shop.shard1.items}", "7"},
}

func TestATombstoneDeletesTheRowUnderItsKey(t *testing.T) {
	var stories []story
	for _, k := range keys {
		row, put := fmt.Sprintf(`{"id": %q, "vector": [1, 2]}`, k.id), "put "+k.id+" [1 2]"
		for _, topic := range []message.Topic{{}, keyed} {
			stories = append(stories, story{name: fmt.Sprint(k.producer, "/keyed=", topic.Keyed), topic: topic, steps: []step{
				{key: k.key, value: row, want: put},
				{key: k.key, want: "delete " + k.id},
				{key: k.key, value: `{"vector": [1, 2]}`, want: put},
				{key: k.key, value: "null", want: "delete " + k.id},
				{key: k.key, value: event("c", "null", row), want: put},
				{key: k.key, value: event("d", "null", "null"), want: "delete " + k.id},
			}})
		}
	}
	run(t, stories)
}

func routed(table string) string {
	return `{"id":7,"__dbz__physicalTableIdentifier":"` + table + `"}`
}

var keyStories = []story{
	{name: "keys that cannot be understood", steps: []step{
		{key: "\x00\x00\x07", want: "bad_delete", reason: "neither UTF-8 text, JSON nor an integer"},
		{key: "\xde\xad\xbe\xef\xde\xad\xbe\xef\xde\xad\xbe\xef\xde\xad\xbe\xef", want: "bad_delete", reason: "neither UTF-8 text"},
		{key: frame + "\x0e", want: "bad_delete", reason: "--schema-registry"},
		{key: `{"id": 7`, want: "bad_delete", reason: "invalid JSON"},
		{key: `{"id": null}`, want: "bad_delete", reason: "is missing"},
		{key: `{"id": [7]}`, want: "bad_delete", reason: "neither an integer nor a string"},
		{key: `{}`, want: "bad_delete", reason: "the key holds"},
		{key: `""`, want: "bad_delete", reason: "id is empty"},
		{key: `{"a": 1, "b": 2}`, want: "bad_delete", reason: "--id-column a,b"},
		{key: "Struct{a=1,b=2}", want: "bad_delete", reason: "--id-column a,b"},
		{key: "Struct{shop id=1,sku=2}", want: "bad_delete", reason: "StringConverter"},
		{key: "Struct{id=[B@6d06d69c}", want: "bad_delete", reason: "StringConverter"},
		{key: "Struct{id=Struct{scale=0,value=[B@1}}", want: "bad_delete", reason: "StringConverter"},
		{key: "Struct{id=Tue Jan 02 03:04:05 UTC 2024}", want: "bad_delete", reason: "StringConverter"},
		{want: "unreadable", reason: "empty"},
	}},
	{name: "the key of another column", topic: message.Topic{IDColumn: "sku"}, steps: []step{
		{key: `{"id": 7}`, want: "bad_delete", reason: `the key holds "id"`},
		{key: "Struct{id=7}", want: "bad_delete", reason: `the key holds "id"`},
		{key: `{"tenant": 1, "sku": "A"}`, value: event("c", "null", `{"tenant": 1, "sku": "A", "vector": [1, 2]}`), want: "bad_row", reason: "--id-column tenant,sku"},
		{key: `{"tenant": 1, "sku": "A"}`, want: "bad_delete", reason: "--id-column tenant,sku"},
	}},
	{name: "a Long or a frame, as the keys before it", steps: []step{
		{key: frame + "123", want: "delete 123"},
		{key: javaLong(7), want: "delete 7"},
		{key: frame + "123", want: "delete 20001331"},
		{key: frame + "7", want: "delete 7"},
		{key: frame + "123", want: "delete 123"},
	}},
	{name: "a composite key", topic: message.Topic{IDColumn: "tenant,sku", Keyed: true}, steps: []step{
		{key: `{"sku": "a/%", "tenant": 1}`, value: `{"tenant": 1, "sku": "a/%", "vector": [1, 2]}`, want: "put 1/a%2F%25 [1 2] sku=a/% tenant=1"},
		{key: `{"tenant": 1, "sku": "a/%"}`, value: `{"vector": [1, 2]}`, want: "put 1/a%2F%25 [1 2]"},
		{key: `{"tenant": 1, "sku": "a/%"}`, value: event("d", `{"tenant": 1, "sku": "a/%"}`, "null"), want: "delete 1/a%2F%25"},
		{key: `{"tenant": "1/a", "sku": "%"}`, want: "delete 1%2Fa/%25"},
		{key: "Struct{tenant=1,sku=a/%}", want: "delete 1/a%2F%25"},
		{key: "1/a%2F%25", want: "delete 1/a%2F%25"},
		{key: `{"sku": "A"}`, want: "bad_delete", reason: `the key holds "sku"`},
		{key: `{"tenant": 1, "sku": "A"}`, value: `{"tenant": null, "sku": "A", "vector": [1, 2]}`, want: "put 1/A [1 2] sku=A"},
		{key: `{"tenant": 1, "sku": "A"}`, value: `{"tenant": 2, "sku": "A", "vector": [1, 2]}`, want: "unreadable", reason: "must agree"},
	}},
	{name: "shards that repeat ids", topic: message.Topic{IDColumn: "id,__dbz__physicalTableIdentifier", Keyed: true}, steps: []step{
		{key: routed("s1"), value: event("c", "null", `{"id": 7, "vector": [1, 2]}`), want: "put 7/s1 [1 2] id_=7"},
		{key: routed("s2"), value: event("d", `{"id": 7}`, "null"), want: "delete 7/s2"},
		{key: routed("s2"), want: "delete 7/s2"},
	}},
}

func TestKeys(t *testing.T) { run(t, keyStories) }

// mongoEvent has the document, if there is one, as a string of Extended JSON.
func mongoEvent(op, document string) string {
	after := "null"
	if document != "" {
		after = strconv.Quote(document)
	}
	return fmt.Sprintf(`{"before": null, "after": %s, "updateDescription": null, "source": {"connector": "mongodb"}, "op": %q}`, after, op)
}

func mongoStories() (stories []story) {
	const oid = "596e275826f08b2730779e1f"
	// Debezium writes keys as relaxed Extended JSON and documents as strict, and its flattening transform undoes both.
	for _, c := range []struct{ inKey, inDocument, flattened, id string }{
		{`{"$oid": "` + oid + `"}`, `{"$oid": "` + oid + `"}`, `"` + oid + `"`, oid},
		{`1004`, `{"$numberLong": "1004"}`, `1004`, "1004"},
		{`"doc-7"`, `"doc-7"`, `"doc-7"`, "doc-7"},
	} {
		key, flatKey := `{"id":`+strconv.Quote(c.inKey)+`}`, `{"id":`+c.flattened+`}`
		document := `{"_id": ` + c.inDocument + `,"embedding": [1.0,2.0],"n": {"$numberLong": "5"},"at": {"$date": 0}}`
		put := "put " + c.id + " [1 2] at=1970-01-01 00:00:00 +0000 UTC n=5"
		flatPut := map[string]string{"_id": "put " + c.id + " [1 2]", "": "put " + c.id + " [1 2] _id=" + c.id}
		for _, topic := range []message.Topic{{}, keyed, {IDColumn: "_id"}, {IDColumn: "_id", Keyed: true}} {
			name := fmt.Sprintf("%s/%s/keyed=%v", c.id, topic.IDColumn, topic.Keyed)
			stories = append(stories, story{name: "whole/" + name, topic: topic, steps: []step{
				{key: key, value: mongoEvent("c", document), want: put},
				{key: key, want: "delete " + c.id}, // compaction may have removed the event before it
				{key: key, value: mongoEvent("u", document), want: put},
				{key: key, value: mongoEvent("u", ""), want: "delete " + c.id + " in doubt; withheld " + c.id},
				{key: key, value: mongoEvent("d", ""), want: "delete " + c.id},
				{key: "Struct{id=" + c.inKey + "}", want: "delete " + c.id},
			}}, story{name: "flattened/" + name, topic: topic, steps: []step{
				{key: flatKey, value: `{"_id":` + c.flattened + `,"embedding":[1.0,2.0]}`, want: flatPut[topic.IDColumn]},
				{key: flatKey, value: `{"__deleted":true}`, want: "delete " + c.id},
				{key: flatKey, want: "delete " + c.id},
			}}, story{
				name: "by its header/" + name, topic: topic, headers: map[string][]byte{"__debezium.context.connectorName": []byte("mongodb")},
				steps: []step{{key: key, want: "delete " + c.id}},
			})
		}
	}
	return stories
}

func TestMongoDB(t *testing.T) { run(t, mongoStories()) }
