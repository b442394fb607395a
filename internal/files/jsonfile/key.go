package jsonfile

import (
	"cmp"
	"errors"
	"fmt"
	"unicode/utf8"

	"github.com/cairn-search/cairn/internal/files/table"
)

// maxKey leaves room for a schema beside the longest id.
const maxKey = 64 << 10

// KeyID returns the id that a message's key stands for: its text, or the value of a JSON object's one member. If
// idName is not empty, that member must have this name, or else the key would be taken for another row's id.
func KeyID(key []byte, idName string) (string, error) {
	switch {
	case len(key) > maxKey:
		return "", fmt.Errorf("the key is over the limit of %d KiB", maxKey>>10)
	case len(key) > 0 && key[0] == 0:
		return "", errors.New("the key is binary, as Avro, Protobuf and Java's integers are: it must be UTF-8 text, or a JSON object")
	case !utf8.Valid(key):
		return "", fmt.Errorf("the key %.40q is neither UTF-8 text nor a JSON object", key)
	case first(key) != '{':
		return string(key), nil
	}
	p := parsers.Get().(*parser)
	defer p.release()
	p.reset(key)
	t, err := p.next()
	if errors.Is(err, errSyntax) || err == nil && nothingAfter(key[p.offset():]) != nil { // such as a GUID in braces
		return string(key), nil
	}
	var r row
	if t = payload(t); err == nil && t.raw()[0] == '{' {
		err = r.flatten(t, "", 0)
	} else {
		r.add(idName, t.raw())
	}
	switch {
	case err != nil:
		return "", fmt.Errorf("the key: %w", err)
	case len(r.Columns) != 1:
		return "", fmt.Errorf("the key has %d members, and an id is just one: give the producer a key of one column", len(r.Columns))
	case idName != "" && r.Columns[0].Name != idName:
		return "", fmt.Errorf("the key holds %.64q, but this collection's ids are %.64q", r.Columns[0].Name, idName)
	}
	id, err := r.AppendID(nil, 0)
	if err != nil {
		return "", fmt.Errorf("the id in the key %w", err)
	}
	return string(id), nil
}

// Key returns the key that stands for an id.
func Key(id, idName string) []byte {
	if same, err := KeyID([]byte(id), idName); err == nil && same == id {
		return []byte(id)
	}
	return table.AppendJSON(nil, map[string]any{cmp.Or(idName, table.IDName): id})
}
