package jsonfile

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/files/text"
)

// member is one value of a row. Those of a nested object are named "outer.inner".
type member struct {
	name string
	raw  []byte
}

// parser splits rows into members.
type parser struct {
	members []member
	names   map[string]string // so that rows share their keys
}

func (p *parser) parse(raw []byte) ([]member, error) {
	p.members = p.members[:0]
	raw = bytes.TrimSpace(bytes.TrimSuffix(bytes.TrimSpace(raw), []byte(",")))
	switch first(raw) {
	case '[':
		return append(p.members, member{table.VectorName, raw}), nil
	case '{':
		err := p.object(raw, "", 0)
		return p.members, err
	}
	return nil, fmt.Errorf("%.40q is neither a JSON object nor an array", raw)
}

func (p *parser) object(raw []byte, prefix string, depth int) error {
	if depth > fields.MaxNesting {
		return fields.ErrNesting
	}
	return walk(raw, func(key, value []byte) error {
		name, err := p.name(key)
		if err != nil {
			return fmt.Errorf("key %.40q %w", key, err)
		}
		if _, tagged := tagOf(value); value[0] == '{' && tagged == nil {
			prefix, err := fields.Prefix(prefix + name)
			if err != nil {
				return err
			}
			return p.object(value, prefix, depth+1)
		}
		if len(p.members) == table.MaxColumns {
			return fmt.Errorf("the row is over the limit of %d keys", table.MaxColumns)
		}
		p.members = append(p.members, member{prefix + name, value})
		return nil
	})
}

func (p *parser) name(key []byte) (string, error) {
	if name, ok := p.names[string(key)]; ok {
		return name, nil
	}
	name, err := unquote(key)
	if p.names == nil {
		p.names = map[string]string{}
	}
	if err == nil && len(p.names) < 1<<15 && len(key) < 256 {
		p.names[string(key)] = name
	}
	return name, err
}

// walk calls do with each item of an array or object that is all of raw.
func walk(raw []byte, do func(key, value []byte) error) error {
	closer, rest := byte(']'), trim(raw[1:])
	if raw[0] == '{' {
		closer = '}'
	}
	for first(rest) != closer {
		var key, value []byte
		if closer == '}' {
			at := rest
			key, rest = cut(rest)
			if first(key) != '"' || first(rest) != ':' {
				return syntaxError("a key in double quotes and a colon", at)
			}
			rest = trim(rest[1:])
		}
		value, rest = cut(rest)
		if value == nil {
			return syntaxError("a complete value", rest)
		}
		if first(rest) == ',' {
			rest = trim(rest[1:])
		} else if first(rest) != closer {
			return syntaxError(fmt.Sprintf("a comma or %q", closer), rest)
		}
		if err := do(key, value); err != nil {
			return err
		}
	}
	rest = trim(rest[1:])
	if len(rest) > 0 {
		return syntaxError("the end of the row", rest)
	}
	return nil
}

func syntaxError(want string, at []byte) error {
	if len(at) == 0 {
		return fmt.Errorf("invalid JSON: the row ends where it needs %s", want)
	}
	return fmt.Errorf("invalid JSON: want %s at %.30q", want, at)
}

var tagPattern = regexp.MustCompile(`^\{\s*"(\$date|\$oid)"\s*:\s*("[^"]*")\s*\}$`)

// tagOf returns the key and the string of an object that stands for one value, or nil.
func tagOf(raw []byte) (tag string, value []byte) {
	if raw[0] != '{' || !bytes.HasPrefix(trim(raw[1:]), []byte(`"$`)) {
		return "", nil
	}
	if m := tagPattern.FindSubmatch(raw); m != nil {
		return string(m[1]), m[2]
	}
	return "", nil
}

func unquote(raw []byte) (s string, _ error) {
	if !utf8.Valid(raw) {
		return "", text.ErrNotUTF8
	}
	if len(raw) >= 2 && raw[0] == '"' && raw[len(raw)-1] == '"' && bytes.IndexByte(raw, '\\') < 0 {
		return string(raw[1 : len(raw)-1]), nil
	}
	if err := json.Unmarshal(raw, &s); err != nil {
		return "", fmt.Errorf("is invalid JSON: %w", err)
	}
	return s, nil
}

// startsNumber takes in Python's NaN and Infinity.
func startsNumber(c byte) bool { return c >= '0' && c <= '9' || c == '-' || c == 'N' || c == 'I' }

func isInteger(raw []byte) bool {
	digits := bytes.TrimPrefix(raw, []byte("-"))
	return len(digits) > 0 && len(bytes.TrimLeft(digits, "0123456789")) == 0
}

// kindOf judges a value by its start, and names its type.
func kindOf(raw []byte) (table.Kind, string) {
	switch tag, _ := tagOf(raw); {
	case tag == table.DateKey:
		return table.Time, "timestamps"
	case raw[0] == '"' || tag != "":
		return table.Text, "strings"
	case raw[0] == 'n':
		return table.Null, "null"
	case raw[0] == 't' || raw[0] == 'f':
		return table.Bool, "true or false"
	case isInteger(raw):
		return table.Int, "integers"
	case raw[0] != '[':
		return table.Float, "numbers"
	}
	c := first(raw[1:])
	switch {
	case c == '"' || c == ']':
		return table.Texts, "lists of strings"
	case startsNumber(c) || c == 'n' || c == '[' && bytes.Count(raw, []byte("[")) == 2:
		return table.Numbers, "lists of numbers"
	}
	return table.Nested, "lists"
}

// MaxValueText bounds the JSON of one field. No value that can be stored needs more, unless it is padded.
const MaxValueText = 8 * index.MaxFieldBytes

// Value reads a field's value, or null.
func Value(raw []byte) (any, error) {
	value, rest := cut(trim(raw))
	if value == nil || len(rest) > 0 {
		return nil, fmt.Errorf("is %.40q, which is invalid JSON", raw)
	}
	return fieldValue(value, 0)
}

// fieldValue reads a whole value, which lies inside so many lists and objects.
func fieldValue(raw []byte, depth int) (any, error) {
	tag, quoted := tagOf(raw)
	switch {
	case len(raw) > MaxValueText:
		return nil, table.ErrFieldTooBig
	case raw[0] == '"':
		return unquote(raw)
	case tag != "":
		return taggedValue(tag, quoted)
	case raw[0] != '[' && raw[0] != '{':
		return wordValue(raw)
	case depth == fields.MaxNesting:
		return nil, errNesting
	case raw[0] == '[':
		return listValue(raw, depth+1)
	}
	return objectValue(raw, depth+1)
}

var errNesting = fmt.Errorf("is too deep: %w", fields.ErrNesting)

func taggedValue(tag string, quoted []byte) (any, error) {
	s, err := unquote(quoted)
	if err != nil || tag != table.DateKey {
		return s, err
	}
	t, err := time.Parse(time.RFC3339Nano, s)
	if err != nil {
		return nil, fmt.Errorf("is %.40q, not an RFC 3339 time", s)
	}
	return t.UTC(), nil
}

func wordValue(raw []byte) (any, error) {
	switch word := string(raw); {
	case word == "null":
		return nil, nil
	case word == "true" || word == "false":
		return word == "true", nil
	case isInteger(raw):
		return table.Integer(word), nil
	case startsNumber(raw[0]):
		if f, err := strconv.ParseFloat(word, 64); err == nil || errors.Is(err, strconv.ErrRange) {
			return f, nil
		}
	}
	return nil, fmt.Errorf("is %.40q, which is invalid JSON", raw)
}

func listValue(raw []byte, depth int) (any, error) {
	var list []any
	err := walk(raw, func(_, value []byte) error {
		member, err := fieldValue(value, depth)
		list = append(list, member)
		return err
	})
	return table.List(list), err
}

func objectValue(raw []byte, depth int) (any, error) {
	var object map[string]any
	err := walk(raw, func(key, value []byte) error {
		name, err := unquote(key)
		if err != nil {
			return err
		}
		member, err := fieldValue(value, depth)
		if err != nil {
			return err
		}
		return table.SetMember(&object, name, member)
	})
	return table.Object(object), err
}
