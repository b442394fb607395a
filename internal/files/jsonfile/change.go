package jsonfile

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
)

// change is a row with any envelope taken off.
type change struct {
	row     []byte // nil for a delete that has only the message's key
	deleted bool
}

// envelope is the members of an object by which Kafka Connect's and Debezium's envelopes are known.
type envelope struct {
	members                   int
	schema, payload           []byte
	op, before, after, source []byte
	hasVector                 bool
}

func readEnvelope(raw []byte, vectorNames []string) (e envelope, _ error) {
	if raw[0] != '{' {
		return e, fmt.Errorf("%.40q is not a JSON object", raw)
	}
	err := walk(raw, func(quoted, value []byte) error {
		e.members++
		switch key := quoted[1 : len(quoted)-1]; string(key) {
		case "schema":
			e.schema = value
		case "payload":
			e.payload = value
		case "op":
			e.op = value
		case "before":
			e.before = value
		case "after":
			e.after = value
		case "source":
			e.source = value
		}
		e.hasVector = e.hasVector || slices.Contains(vectorNames, string(quoted[1:len(quoted)-1]))
		return nil
	})
	return e, err
}

// wraps reports whether the object is what Kafka Connect's JSON converter puts round a key or a value.
func (e *envelope) wraps() bool { return e.members == 2 && e.schema != nil && e.payload != nil }

// isEvent tells a change event from a row that happens to have fields of the same names.
func (e *envelope) isEvent() bool {
	return first(e.op) == '"' && !e.hasVector && (e.before != nil || e.after != nil || first(e.source) == '{')
}

// openChange takes a row out of its envelopes, if it has any.
func openChange(raw []byte, vectorNames []string) (change, error) {
	e, err := readEnvelope(raw, vectorNames)
	if err == nil && e.wraps() {
		if raw = e.payload; isNull(raw) { // how older converters write a tombstone
			return change{deleted: true}, nil
		}
		e, err = readEnvelope(raw, vectorNames)
	}
	if err != nil || !e.isEvent() {
		return change{row: raw}, err
	}
	switch string(e.op) {
	case `"c"`, `"r"`, `"u"`:
		if first(e.after) != '{' {
			return change{}, fmt.Errorf(`the change event's "after" is %.40q, not an object`, e.after)
		}
		return change{row: e.after}, nil
	case `"d"`:
		if first(e.before) != '{' {
			return change{deleted: true}, nil
		}
		return change{row: e.before, deleted: true}, nil
	case `"t"`:
		return change{}, errors.New("the table was truncated, and that event names no rows: they stay until `cairn delete --all`")
	}
	return change{}, fmt.Errorf(`the change event's "op" is %.40s: only c, r, u and d change a row`, e.op)
}

// isRewrittenDelete recognizes a delete that Debezium's ExtractNewRecordState has turned into a row.
func isRewrittenDelete(members []member) bool {
	return slices.ContainsFunc(members, func(m member) bool {
		return m.name == "__deleted" && (string(m.raw) == `"true"` || string(m.raw) == "true")
	})
}

// unavailable is what Debezium sends for a large PostgreSQL value that an update left as it was.
var unavailable = []byte(`"__debezium_unavailable_value"`)

func checkAvailable(members []member) error {
	for _, m := range members {
		if bytes.Equal(bytes.Trim(m.raw, "[]"), unavailable) {
			return fmt.Errorf("the change event lacks the value of %.64q, which did not change: give the table REPLICA IDENTITY FULL", m.name)
		}
	}
	return nil
}
