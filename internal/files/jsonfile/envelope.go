package jsonfile

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"

	"github.com/cairn-search/cairn/internal/files/connect"
	"github.com/cairn-search/cairn/internal/files/table"
)

// maxSchemas is more than one topic's messages use at a time.
const maxSchemas = 64

// payload returns what Kafka Connect's JSON converter has wrapped with its schema, and any other key or value as it is.
func (p *parser) payload(t tree, schema *connect.Schema) (tree, *connect.Schema) {
	text, inner := t.get("schema"), t.get("payload")
	if text == nil || inner == nil || len(t) != 1+len(text)+len(inner) {
		return t, schema
	}
	schema, known := p.schemas[string(text.raw())]
	if !known {
		schema = connect.Parse(text.raw())
		if p.schemas == nil || len(p.schemas) == maxSchemas {
			p.schemas = map[string]*connect.Schema{}
		}
		if len(text.raw()) <= maxKey {
			p.schemas[string(text.raw())] = schema
		}
	}
	return inner, schema
}

// The ops of Debezium's change events.
const opCreate, opRead, opUpdate, opDelete, opTruncate = "c", "r", "u", "d", "t"

// change is a row, with what its envelope says about it.
type change struct {
	// op is empty unless the row came in a change event. A delete's row is the old one, which may be absent.
	op     string
	row    tree
	schema *connect.Schema
	before tree
	// connector is Debezium's name for the kind of database, if the event gives it.
	connector string
}

const mongoDB, postgres = "mongodb", "postgresql"

// ErrNoChange marks the error for an event that is about no row.
var ErrNoChange = errors.New("only c, r, u, d and t change rows")

// openChange takes a row out of Kafka Connect's and Debezium's envelopes. After an error, op may still be set.
func (p *parser) openChange(t tree, schema *connect.Schema, idName string, vectorNames []string) (c change, _ error) {
	c.row, c.schema = p.payload(t, schema)
	if t = c.row; isNull(t.raw()) { // how older converters write a tombstone
		return change{op: opDelete}, nil
	} else if t.raw()[0] != '{' {
		return c, fmt.Errorf("%.40q is not a JSON object", t.raw())
	} else if !isEvent(t, idName, vectorNames) {
		return c, nil
	}
	c.op, c.connector = string(bytes.Trim(t.get("op").raw(), `"`)), string(bytes.Trim(t.get("source").get("connector").raw(), `"`))
	member := "after"
	switch c.op {
	case opCreate, opRead, opUpdate:
	case opDelete:
		member = "before"
	case opTruncate:
		return change{op: c.op}, nil
	default:
		return change{}, fmt.Errorf(`the change event's "op" is %.40q: %w`, c.op, ErrNoChange)
	}
	c.row, c.schema, c.before = t.get(member), c.schema.Member(member), t.get("before")
	if document := c.row.raw(); bytes.HasPrefix(document, []byte(`"{`)) { // MongoDB's events have it as a string
		c.connector = mongoDB
		text, err := unescape(document[1 : len(document)-1])
		if err == nil {
			c.row, _, err = p.inner().parse([]byte(text))
		}
		if err != nil {
			return c, fmt.Errorf("the change event's %q: %w", member, err)
		}
		c.schema = nil
	}
	if c.op != opDelete && first(c.row.raw()) != '{' {
		return c, fmt.Errorf(`the change event's "after" is %.40q, not an object`, c.row.raw())
	}
	return c, nil
}

// isEvent tells a change event from a row that happens to have fields of the same names.
func isEvent(t tree, idName string, vectorNames []string) bool {
	has := func(name string) bool { return t.get(name) != nil }
	if first(t.get("op").raw()) != '"' || slices.ContainsFunc(vectorNames, has) || has(table.PatchName) || has(table.DeletedName) {
		return false
	}
	return has("before") || has("after") || first(t.get("source").raw()) == '{' && !slices.ContainsFunc(table.IDParts(idName), has)
}

// showsOldRow reports whether an update or a delete has more of the old row than its key. In a delete that does not,
// Debezium still fills in the columns that cannot be null or have a default.
func (c *change) showsOldRow(idName string) bool {
	for member := range c.before.members() {
		name, raw := string(member[0].key), member.raw()
		column := c.schema.Member(name)
		filledIn := column == nil && bytes.Contains([]byte(`"" 0.0 false []`), raw) || column != nil && (!column.Optional || column.Default != nil)
		if !isNull(raw) && !slices.Contains(table.IDParts(idName), name) && (c.op == opUpdate || !filledIn) {
			return true
		}
	}
	return false
}

// placeholders are what Debezium sends in place of a large PostgreSQL value that an update left as it was, for each type that has one.
var placeholders = func() map[string]bool {
	const text, uuid = "__debezium_unavailable_value", "b68a35a7-17ad-35b3-af2a-ae46edb4545a"
	asBytes, hstore, codes := base64.StdEncoding.EncodeToString([]byte(text)), map[string]any{text: text}, []rune(text)
	forms := map[string]bool{}
	for _, v := range []any{text, asBytes, []any{text}, []any{asBytes}, []any{uuid}, codes, hstore, string(table.AppendJSON(nil, hstore))} {
		forms[string(table.AppendJSON(nil, v))] = true
	}
	return forms
}()

func isPlaceholder(raw []byte) bool {
	const shortest, longestWithSpaces = 30, 160
	if len(raw) < shortest || len(raw) > longestWithSpaces {
		return false
	}
	var buf [longestWithSpaces]byte
	return placeholders[string(slices.DeleteFunc(append(buf[:0], raw...), func(c byte) bool { return c == ' ' }))]
}
