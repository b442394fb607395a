package jsonfile

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

// unavailable is what Debezium sends for a large PostgreSQL value that an update left as it was.
var unavailable = []byte(`"__debezium_unavailable_value"`)

// payload returns what Kafka Connect's JSON converter has wrapped with its schema, and any other key or value as it is.
func payload(t tree) tree {
	if schema, inner := t.get("schema"), t.get("payload"); schema != nil && inner != nil && len(t) == 1+len(schema)+len(inner) {
		return inner
	}
	return t
}

// openChange takes a row out of Kafka Connect's and Debezium's envelopes. It is empty for a delete that has only the message's key.
func openChange(t tree, vectorNames []string) (row tree, deleted bool, _ error) {
	t = payload(t)
	if isNull(t.raw()) { // how older converters write a tombstone
		return nil, true, nil
	} else if t.raw()[0] != '{' {
		return nil, false, fmt.Errorf("%.40q is not a JSON object", t.raw())
	}
	op := t.get("op").raw()
	if first(op) != '"' {
		return t, false, nil
	}
	// A row may happen to have fields of the same names as an event's.
	before, after := t.get("before"), t.get("after")
	if before == nil && after == nil && first(t.get("source").raw()) != '{' ||
		slices.ContainsFunc(vectorNames, func(name string) bool { return t.get(name) != nil }) {
		return t, false, nil
	}
	switch string(op) {
	case `"c"`, `"r"`, `"u"`:
		if first(after.raw()) != '{' {
			return nil, false, fmt.Errorf(`the change event's "after" is %.40q, not an object`, after.raw())
		}
		return after, false, nil
	case `"d"`:
		return before, true, nil
	case `"t"`:
		return nil, false, errors.New("the table was truncated, and that event names no rows: they stay until `cairn delete --all`")
	}
	return nil, false, fmt.Errorf(`the change event's "op" is %.40s: only c, r, u and d change a row`, op)
}

// batchID is the member that names a request in the results of OpenAI's Batch API.
const batchID = "custom_id"

// batchVector returns the embedding in one such result, or nil for any other row.
func batchVector(t tree) (vector []byte, _ error) {
	id, body := t.get(batchID).raw(), t.get("response").get("body")
	data := body.get("data").raw()
	if id != nil && data == nil && bytes.HasPrefix(t.get("id").raw(), []byte(`"batch_req_`)) {
		if reason := slices.Concat(t.get("error").get("message").raw(), body.get("error").get("message").raw()); len(reason) > 0 {
			return nil, fmt.Errorf("request %.64s failed: %.200s", id, reason)
		}
	}
	var items []struct {
		Embedding jsontext.Value `json:"embedding"`
	}
	switch isResult := id != nil && json.Unmarshal(data, &items) == nil; {
	case !isResult || len(items) == 0:
		return nil, nil
	case len(items) > 1:
		return nil, fmt.Errorf("request %.64s has several embeddings, and only one id for them: send one text a request", id)
	}
	return items[0].Embedding, nil
}
