package jsonfile

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/files/text"
)

// MaxValueText bounds the JSON of one field. No value that can be stored needs more, unless it is padded.
const MaxValueText = 8 * index.MaxFieldBytes

// Value reads a field's value, or null.
func Value(raw []byte) (v any, err error) {
	if len(raw) > MaxValueText {
		return nil, table.ErrFieldTooBig
	}
	p := parsers.Get().(*parser)
	defer p.release()
	err = leniently(raw, func(raw []byte) error {
		p.reset(raw)
		if v, err = decode(&p.dec, 0); err != nil {
			return explain(err)
		}
		return nothingAfter(raw[p.offset():])
	})
	if errors.Is(err, errSyntax) {
		return nil, fmt.Errorf("is %.40q, which is %w", raw, err)
	}
	return v, err
}

// decode reads a value that lies inside so many lists and objects.
func decode(dec *jsontext.Decoder, depth int) (any, error) {
	kind := dec.PeekKind()
	if kind != '[' && kind != '{' {
		raw, err := dec.ReadValue()
		if err != nil {
			return nil, err
		}
		return scalar(raw)
	}
	if depth > fields.MaxNesting { // one level more may be a tagged value
		return nil, fmt.Errorf("is too deep: %w", fields.ErrNesting)
	}
	items := make([]any, 0, 4) // of an object, its keys and values in turn
	_, err := dec.ReadToken()
	for err == nil && dec.PeekKind() != ']' && dec.PeekKind() != '}' {
		var item any
		item, err = decode(dec, depth+1)
		items = append(items, item)
	}
	if err == nil {
		_, err = dec.ReadToken()
	}
	if err != nil || kind == '[' {
		return table.List(items), err
	}
	return object(items)
}

func object(pairs []any) (any, error) {
	if len(pairs) == 2 {
		if v, err := tagged(pairs[0].(string), pairs[1]); v != nil || err != nil {
			return v, err
		}
	}
	var members map[string]any
	for pair := range slices.Chunk(pairs, 2) {
		if err := table.SetMember(&members, pair[0].(string), pair[1]); err != nil {
			return nil, err
		}
	}
	return table.Object(members), nil
}

// scalar reads a string, a number or a literal that the decoder has checked.
func scalar(raw []byte) (any, error) {
	switch {
	case raw[0] == '"':
		return unescape(raw[1 : len(raw)-1])
	case raw[0] == 'n':
		return nil, nil
	case raw[0] == 't' || raw[0] == 'f':
		return raw[0] == 't', nil
	case isInteger(raw):
		return table.Integer(string(raw)), nil
	}
	x, _ := strconv.ParseFloat(string(raw), 64) // out of range gives infinity, which no row may hold
	return x, nil
}

// unescape reads what is between the quotes of a string that the decoder has checked.
func unescape(inner []byte) (string, error) {
	if !utf8.Valid(inner) {
		return "", text.ErrNotUTF8
	}
	if bytes.IndexByte(inner, '\\') >= 0 {
		inner, _ = jsontext.AppendUnquote(nil, `"`+string(inner)+`"`) // half of a surrogate pair becomes U+FFFD
	}
	return string(inner), nil
}

func isInteger(raw []byte) bool {
	digits := bytes.TrimPrefix(raw, []byte("-"))
	return len(digits) > 0 && !slices.ContainsFunc(digits, func(c byte) bool { return c < '0' || c > '9' })
}

// isNull is also true of a member that is absent.
func isNull(raw []byte) bool { return raw == nil || string(raw) == "null" }
