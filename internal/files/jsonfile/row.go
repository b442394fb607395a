package jsonfile

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/files/connect"
	"github.com/cairn-search/cairn/internal/files/table"
)

// row is one JSON row of a file or a message, as a table.Record with columns of its own.
// The members of a nested object are named "outer.inner".
type row struct {
	table.Assembler
	raws  [][]byte // the text of each column's value
	types []*connect.Schema
	lists [][]byte // as in a Payload
}

func (r *row) clear() { r.Columns, r.raws, r.types = r.Columns[:0], r.raws[:0], r.types[:0] }

func (r *row) add(name string, raw []byte) { r.addTyped(name, raw, nil) }

func (r *row) addTyped(name string, raw []byte, schema *connect.Schema) {
	r.Columns, r.raws, r.types = append(r.Columns, table.Column{Name: name}), append(r.raws, raw), append(r.types, schema)
}

// find returns the text of a member's value, or nil.
func (r *row) find(name string) []byte {
	if col := slices.IndexFunc(r.Columns, func(c table.Column) bool { return c.Name == name }); col >= 0 {
		return r.raws[col]
	}
	return nil
}

// read takes in the row of a change.
func (r *row) read(c change) error {
	r.clear()
	if c.op == opDelete {
		r.add(table.RewrittenDeleteName, []byte("true"))
	}
	return r.flatten(c.row, c.schema, "", 0)
}

func (r *row) flatten(object tree, schema *connect.Schema, prefix string, depth int) error {
	if depth > fields.MaxNesting {
		return fields.ErrNesting
	}
	for member := range object.members() {
		name, err := r.name(prefix, member[0].key)
		if err != nil {
			return fmt.Errorf("key %.40q %w", member[0].key, err)
		}
		typ := schema.Member(name[len(prefix):])
		if member.raw()[0] != '{' || typ.IsScalar() || isTagged(member) || isPlaceholder(member.raw()) {
			r.addTyped(name, member.raw(), typ)
			continue
		}
		if name, err = fields.Prefix(name); err != nil {
			return err
		}
		if err := r.flatten(member, typ, name, depth+1); err != nil {
			return err
		}
	}
	return nil
}

// name returns a member's full name. It is usually that of the same column in the last row, whose string it then shares.
func (r *row) name(prefix string, key []byte) (string, error) {
	if next := len(r.Columns); next < cap(r.Columns) && bytes.IndexByte(key, '\\') < 0 {
		last := r.Columns[:next+1][next].Name
		if rest, ok := strings.CutPrefix(last, prefix); ok && rest == string(key) {
			return last, nil
		}
	}
	name, err := unescape(key)
	return prefix + name, err
}

// leftOut returns the first column in use that has a placeholder for its value, or -1.
func (r *row) leftOut() int {
	if len(r.Vector) > 0 && isPlaceholder(r.raws[r.Vector[0]]) {
		return r.Vector[0]
	}
	for _, f := range r.Fields {
		if isPlaceholder(r.raws[f.Col]) {
			return f.Col
		}
	}
	return -1
}

// Value gives a value its logical type.
func (r *row) Value(col int) (any, error) {
	if isPlaceholder(r.raws[col]) {
		return index.Unchanged, nil
	}
	v, err := r.plainValue(col)
	return r.types[col].Convert(v, Value), err
}

// list returns a column's floats, if they have come beside the text.
func (r *row) list(col int) (_ []byte, ok bool) {
	if typ, raw := r.types[col], r.raws[col]; typ != nil && typ.Packed.Valid() && raw[0] == '"' {
		if i, err := strconv.Atoi(string(raw[1 : len(raw)-1])); err == nil && i >= 0 && i < len(r.lists) {
			return r.lists[i], true
		}
	}
	return nil, false
}

func (r *row) plainValue(col int) (any, error) {
	if packed, ok := r.list(col); ok {
		list, typ := []any{}, r.types[col].Packed
		for number := range slices.Chunk(packed, typ.Size) {
			list = append(list, typ.Value(number))
		}
		return list, nil
	}
	if raw := r.raws[col]; raw[0] != '[' && raw[0] != '{' && len(raw) <= MaxValueText {
		return scalar(raw)
	}
	return Value(r.raws[col])
}

func (r *row) AppendID(dst []byte, col int) ([]byte, error) {
	v, err := r.plainValue(col)
	if id, typed := r.types[col].ID(v); typed {
		return append(dst, id...), nil
	} else if isInteger(r.raws[col]) { // whatever its size
		return append(dst, r.raws[col]...), nil
	} else if err != nil {
		return dst, err
	}
	return table.AppendID(dst, v)
}

// AppendFloats reads numbers, or a string: a printed vector, or base64 of float32 as in a search request.
func (r *row) AppendFloats(dst []float32, col int) ([]float32, error) {
	raw := r.raws[col]
	switch packed, isPacked := r.list(col); {
	case isPacked:
		return r.types[col].Packed.AppendFloats(dst, packed), nil
	case isNull(raw) || isPlaceholder(raw):
		return dst, table.ErrNull
	case raw[0] != '"':
		return table.AppendVector(dst, raw)
	}
	s, err := unescape(raw[1 : len(raw)-1])
	if err != nil {
		return dst, err
	}
	v, err := table.AppendVector(dst, []byte(s))
	if err != nil {
		if b, notBase64 := base64.StdEncoding.DecodeString(s); notBase64 == nil && len(b) > 0 && len(b)%4 == 0 {
			return table.Float32.AppendFloats(dst, b), nil
		}
	}
	return v, err
}
