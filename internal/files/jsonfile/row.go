package jsonfile

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"slices"
	"strings"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/files/table"
)

// row is one JSON row of a file or a message, as a table.Record with columns of its own.
// The members of a nested object are named "outer.inner".
type row struct {
	table.Assembler
	raws [][]byte // the text of each column's value
}

func (r *row) clear() { r.Columns, r.raws = r.Columns[:0], r.raws[:0] }

func (r *row) add(name string, raw []byte) {
	r.Columns, r.raws = append(r.Columns, table.Column{Name: name}), append(r.raws, raw)
}

// find returns the text of a member's value, or nil.
func (r *row) find(name string) []byte {
	if col := slices.IndexFunc(r.Columns, func(c table.Column) bool { return c.Name == name }); col >= 0 {
		return r.raws[col]
	}
	return nil
}

// read takes in an object, or the row inside it if it is an envelope. One with a member of vectorNames is no envelope.
func (r *row) read(t tree, vectorNames []string) error {
	r.clear()
	if first(t.raw()) != '{' {
		return fmt.Errorf("%.40q is not a JSON object", t.raw())
	}
	t, deleted, err := openChange(t, vectorNames)
	if deleted {
		r.add(table.RewrittenDeleteName, []byte("true"))
	}
	if err != nil {
		return err
	}
	return r.flatten(t, "", 0)
}

func (r *row) flatten(object tree, prefix string, depth int) error {
	if depth > fields.MaxNesting {
		return fields.ErrNesting
	}
	for member := range object.members() {
		name, err := r.name(prefix, member[0].key)
		if err != nil {
			return fmt.Errorf("key %.40q %w", member[0].key, err)
		}
		tagged := len(member) == 2 && member[1].raw[0] == '"' && (member.get(table.DateKey) != nil || member.get(oidKey) != nil)
		if member.raw()[0] != '{' || tagged {
			r.add(name, member.raw())
			continue
		}
		if name, err = fields.Prefix(name); err != nil {
			return err
		}
		if err := r.flatten(member, name, depth+1); err != nil {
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

// assemble makes the row, once its columns have their roles. Beside an error it returns the id, if it can.
func (r *row) assemble() (index.Row, error) {
	made, err := r.Row(r)
	if made.Kind == index.Delete {
		return made, err
	}
	for col, raw := range r.raws {
		if bytes.HasPrefix(bytes.TrimPrefix(raw, []byte("[")), unavailable) {
			return made, fmt.Errorf("the change event lacks the value of %.64q, which did not change: give the table REPLICA IDENTITY FULL", r.Columns[col].Name)
		}
	}
	return made, err
}

func (r *row) Value(col int) (any, error) {
	if raw := r.raws[col]; raw[0] != '[' && raw[0] != '{' && len(raw) <= MaxValueText {
		return scalar(raw)
	}
	return Value(r.raws[col])
}

func (r *row) AppendID(dst []byte, col int) ([]byte, error) {
	if isInteger(r.raws[col]) { // whatever its size
		return append(dst, r.raws[col]...), nil
	}
	v, err := r.Value(col)
	if err != nil {
		return dst, err
	}
	return table.AppendID(dst, v)
}

// AppendFloats reads numbers, or a string: a printed vector, or base64 of float32 as in a search request.
func (r *row) AppendFloats(dst []float32, col int) ([]float32, error) {
	raw := r.raws[col]
	if isNull(raw) {
		return dst, table.ErrNull
	} else if raw[0] != '"' {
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
