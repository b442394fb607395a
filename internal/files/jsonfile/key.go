package jsonfile

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/cairn-search/cairn/internal/files/connect"
	"github.com/cairn-search/cairn/internal/files/table"
)

// maxKey leaves room for a schema beside the longest id.
const maxKey = 64 << 10

// Payload is a message's key or value. With a Schema, it is the JSON that a schema registry's format has been turned into.
type Payload struct {
	Bytes  []byte // nil for null
	Schema *connect.Schema
	// Lists are floats that were not worth printing. A column whose Schema is Packed may name one by its index, as a string.
	Lists [][]byte
	// Err says why the schema registry's format could not be read.
	Err error
}

// framePrefix is the length of what a schema registry's serializers put first: a zero, and the schema's id.
const framePrefix = 5

// Frame returns the schema's id and the payload, if data is framed. No registry gives out the id 0.
func Frame(data []byte) (id uint32, payload []byte) {
	if len(data) < framePrefix || data[0] != 0 {
		return 0, nil
	}
	return binary.BigEndian.Uint32(data[1:]), data[framePrefix:]
}

// keyMember is a column of a key. A key that is one value has a member without a name.
type keyMember struct{ name, id string }

// routedMember is what Debezium's ByLogicalTableRouter adds to each key.
const routedMember = "__dbz__physicalTableIdentifier"

// mongoID is MongoDB's id column. Debezium's keys call it "id".
const mongoID = "_id"

// extendedJSON starts a value of one of MongoDB's own types, such as {"$oid": "…"}.
const extendedJSON = `{"$`

// errWiderKey marks the error for a key that has more columns than the id, so that several rows may share that.
var errWiderKey = errors.New("several rows may share an id")

// KeyID returns the id that a message's key stands for. If the key has members, they must be the columns of idName, or
// else it would be taken for another row's id. With no idName, any one member will do.
func KeyID(key Payload, idName string) (string, error) {
	members, err := readKey(key)
	if err != nil {
		return "", err
	}
	wanted := table.IDParts(cmp.Or(idName, table.IDName))
	members = slices.DeleteFunc(members, func(m keyMember) bool { return m.name == routedMember && !slices.Contains(wanted, m.name) })
	if len(members) == 1 {
		switch m := members[0]; {
		case m.name == table.IDName && (idName == mongoID || idName == "" && strings.HasPrefix(m.id, extendedJSON)):
			return mongoKeyID(m.id), nil
		case m.name == "" || m.name == idName || idName == "":
			return m.id, nil
		}
	}
	var names, parts []string
	for _, m := range members {
		names = append(names, m.name)
	}
	for _, name := range wanted {
		if at := slices.Index(names, name); at >= 0 {
			parts = append(parts, members[at].id)
		}
	}
	if len(parts) == len(wanted) && len(parts) == len(members) {
		return table.JoinID(parts), nil
	}
	columns := strings.Join(names, ",")
	err = fmt.Errorf("the key holds %.200q, but this collection's ids are %.200q: create it with --id-column %.200[1]s", columns, strings.Join(wanted, ","))
	if len(parts) == len(wanted) {
		err = fmt.Errorf("%w, since %w", errWiderKey, err)
	}
	return "", err
}

// mongoKeyID reads an id that Debezium has written as Extended JSON, unless its flattening transform has undone that.
func mongoKeyID(text string) string {
	if v, err := Value([]byte(text)); err == nil && (first([]byte(text)) == '{' || first([]byte(text)) == '"') {
		if id, err := table.AppendID(nil, v); err == nil {
			return string(id)
		}
	}
	return text
}

var (
	// structMember finds the members in what Connect's StringConverter makes of a struct: Struct{tenant=1,sku=A}.
	structMember = regexp.MustCompile(`(?:^Struct\{|,)([\pL_][\pL\d_.$-]*)=`)
	// javaObject is what it makes of a member that is bytes, another struct or a java.util.Date.
	javaObject = regexp.MustCompile(`^(\[B@|java\.nio\.|Struct\{|\w{3} \w{3} \d\d \d\d:\d\d:\d\d \S+ \d+$)`)
)

func readKey(key Payload) ([]keyMember, error) {
	text := key.Bytes
	switch id, payload := Frame(text); {
	case key.Err != nil:
		return nil, fmt.Errorf("the key: %w", key.Err)
	case len(text) > maxKey:
		return nil, fmt.Errorf("the key is over the limit of %d KiB", maxKey>>10)
	case key.Schema != nil:
		return readJSONKey(text, key.Schema)
	case id != 0 && jsontext.Value(payload).IsValid():
		return readJSONKey(payload, nil)
	case len(text) == 4 && isBinary(text): // as Java's IntegerSerializer writes it
		return []keyMember{{id: fmt.Sprint(int32(binary.BigEndian.Uint32(text)))}}, nil
	case len(text) == 8 && isBinary(text):
		return []keyMember{{id: fmt.Sprint(int64(binary.BigEndian.Uint64(text)))}}, nil
	case id != 0:
		return nil, fmt.Errorf("the key %w", NoRegistry(id))
	case !utf8.Valid(text) || bytes.HasPrefix(text, []byte{0}):
		return nil, fmt.Errorf("the key %.40q is neither UTF-8 text, JSON nor an integer of 4 or 8 bytes", text)
	case (first(text) == '{' || first(text) == '"') && jsontext.Value(text).IsValid(decoderOptions...), bytes.HasPrefix(text, []byte(`{"`)):
		return readJSONKey(text, nil)
	case bytes.HasPrefix(text, []byte("Struct{")) && bytes.HasSuffix(text, []byte("}")) && bytes.Contains(text, []byte("=")):
		return readStructKey(string(text))
	}
	return []keyMember{{id: string(text)}}, nil
}

// NoRegistry is the error for Avro or Protobuf that has come without a way to its schema. It reads on from what that is.
func NoRegistry(schema any) error {
	return fmt.Errorf("is Avro or Protobuf under a schema registry's schema %v: start ingest with --schema-registry", schema)
}

func isBinary(key []byte) bool {
	return !utf8.Valid(key) || slices.ContainsFunc(key, func(c byte) bool { return c < ' ' && c != '\t' && c != '\n' && c != '\r' })
}

func readStructKey(key string) (members []keyMember, _ error) {
	text := key[:len(key)-1]
	for _, at := range slices.Backward(structMember.FindAllStringSubmatchIndex(text, -1)) {
		members, text = append(members, keyMember{text[at[2]:at[3]], text[at[1]:]}), text[:at[0]]
	}
	if text != "" || slices.ContainsFunc(members, func(m keyMember) bool { return javaObject.MatchString(m.id) }) {
		return nil, fmt.Errorf("the key %.80q does not show an id: give Kafka Connect a key.converter other than StringConverter", key)
	}
	slices.Reverse(members)
	return members, nil
}

func readJSONKey(text []byte, schema *connect.Schema) (members []keyMember, _ error) {
	p := parsers.Get().(*parser)
	defer p.release()
	p.reset(text)
	t, err := p.next()
	if err = cmp.Or(err, nothingAfter(text[p.offset():])); err != nil {
		return nil, fmt.Errorf("the key: %w", err)
	}
	var r row
	if t, schema = p.payload(t, schema); t.raw()[0] != '{' || schema.IsScalar() || isTagged(t) {
		r.addTyped("", t.raw(), schema)
	} else if err := r.flatten(t, schema, "", 0); err != nil {
		return nil, fmt.Errorf("the key: %w", err)
	}
	for col, c := range r.Columns {
		id, err := r.AppendID(nil, col)
		if err != nil {
			return nil, fmt.Errorf("the id in the key %w", err)
		}
		members = append(members, keyMember{c.Name, string(id)})
	}
	return members, nil
}

// Key returns the key that stands for an id. Compaction needs every client to give the same.
func Key(id, idName string) []byte {
	if same, err := KeyID(Payload{Bytes: []byte(id)}, idName); err == nil && same == id {
		return []byte(id)
	} else if idName == "" && strings.HasPrefix(id, extendedJSON) { // an object would be taken for MongoDB's key
		return table.AppendJSON(nil, id)
	}
	return table.AppendJSON(nil, map[string]any{cmp.Or(idName, table.IDName): id})
}
