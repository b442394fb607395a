package jsonfile

import (
	"encoding/json"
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
	case first(key) != '{' || !json.Valid(key):
		return string(key), nil
	}
	raw := trim(key)
	e, err := readEnvelope(raw, nil)
	if err == nil && e.wraps() {
		raw = e.payload
	}
	if raw[0] == '{' {
		if raw, err = onlyMember(raw, idName); err != nil {
			return "", err
		}
	}
	id, err := readID(raw)
	if err != nil {
		return "", fmt.Errorf("the id in the key %w", err)
	}
	return id, nil
}

func onlyMember(object []byte, idName string) ([]byte, error) {
	members, err := new(parser).parse(object)
	switch {
	case err != nil:
		return nil, fmt.Errorf("the key: %w", err)
	case len(members) != 1:
		return nil, fmt.Errorf("the key has %d members, and an id is just one: give the producer a key of one column", len(members))
	case idName != "" && members[0].name != idName:
		return nil, fmt.Errorf("the key holds %.64q, but this collection's ids are %.64q", members[0].name, idName)
	}
	return members[0].raw, nil
}

// Key returns the key that stands for an id.
func Key(id, idName string) []byte {
	if same, err := KeyID([]byte(id), idName); err == nil && same == id {
		return []byte(id)
	}
	if idName == "" {
		idName = table.IDName
	}
	return table.AppendJSON(nil, map[string]any{idName: id})
}
