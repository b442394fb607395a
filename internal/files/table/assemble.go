package table

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"strconv"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/engine/fields"
)

// Roles says what each column is for.
type Roles struct {
	ID      int   // -1 if there is none
	Deleted []int // a true value in any deletes the row
	Vector  []int // one column of lists, or a run of numeric columns
	Fields  []Field
}

// Field is a column that holds a field. Several may share a name, if they never share a row.
type Field struct {
	Col  int
	Name string
}

// Assembler makes rows from the records of every format, in files and in messages. It alone decides a write's id,
// kind, vector and fields, and a Record only says what its values are.
type Assembler struct {
	Roles
	Columns []Column
	Arena   Arena
	scratch []byte
}

// HasIDs reports whether the records carry ids.
func (a *Assembler) HasIDs() bool { return a.ID >= 0 }

// Row reads one record. Beside an error it returns the id, if that much could be read.
func (a *Assembler) Row(rec Record) (row index.Row, err error) {
	if a.ID >= 0 {
		if a.scratch, err = rec.AppendID(a.scratch[:0], a.ID); err != nil {
			return row, fmt.Errorf("id %w", err)
		}
		row.ID = a.Arena.String(a.scratch)
	}
	for _, col := range a.Deleted {
		v, err := rec.Value(col)
		if err == nil {
			row.Kind, err = Deleted(v)
		}
		// The other such column is also a field, and may hold anything.
		if err != nil && a.Columns[col].Name == DeletedName || row.Kind == index.Delete {
			return row, err
		}
	}
	if row.Vector, err = a.vector(rec); err != nil {
		return row, err
	}
	for _, f := range a.Fields {
		v, err := rec.Value(f.Col)
		if err == nil {
			err = SetMember(&row.Fields, f.Name, v)
		}
		if err != nil {
			return row, fmt.Errorf("field %.64q %w", f.Name, err)
		}
	}
	return row, nil
}

func (a *Assembler) vector(rec Record) (v []float32, err error) {
	if len(a.Vector) == 0 {
		return nil, fmt.Errorf("vector %w", ErrNull)
	}
	v = a.Arena.Free()
	for _, col := range a.Vector {
		if a.Columns[col].Kind == Nested {
			v, err = AppendByValue(v, rec, col)
		} else {
			v, err = rec.AppendFloats(v, col)
		}
		if err == nil {
			continue
		}
		if len(a.Vector) > 1 {
			return nil, fmt.Errorf("vector column %.64q %w", a.Columns[col].Name, err)
		}
		return nil, fmt.Errorf("vector %w", err)
	}
	return a.Arena.Keep(v), nil
}

// AppendByValue is the slow way to a vector, through rec.Value: a printed vector, a list, or a matrix that has one row.
func AppendByValue(dst []float32, rec Record, col int) ([]float32, error) {
	v, err := rec.Value(col)
	if err != nil || v == nil {
		return dst, cmp.Or(err, ErrNull)
	}
	if text, ok := v.(string); ok {
		return AppendVector(dst, []byte(text))
	}
	if rows, _ := v.([]any); len(rows) > 1 && rows[0] != nil {
		return dst, fmt.Errorf("is a list of %d lists, not one vector", len(rows))
	}
	return AppendVector(dst, AppendJSON(nil, v))
}

// SetMember gives an object a member, unless v is nil or NaN, which both mean "missing". It makes the object when it is first needed.
func SetMember(object *map[string]any, name string, v any) error {
	if f, ok := v.(float64); v == nil || ok && math.IsNaN(f) {
		return nil
	}
	if *object == nil {
		*object = make(map[string]any)
	}
	before := len(*object)
	(*object)[name] = v
	if len(*object) == before {
		return errors.New("has two values")
	}
	return nil
}

// Object returns members as a value, which is an empty object if there are none.
func Object(members map[string]any) any {
	if members == nil {
		return map[string]any{}
	}
	return members
}

// List returns members as a value, which is a []string if it can be.
func List(members []any) any {
	if texts, ok := fields.Texts(members); ok {
		return texts
	}
	return members
}

// Deleted reads a value of a column that marks deletes.
func Deleted(v any) (index.Kind, error) {
	switch v {
	case nil, false, int64(0), "false":
		return index.Put, nil
	case true, int64(1), "true":
		return index.Delete, nil
	}
	return index.Put, fmt.Errorf("%s is %.40q, not true or false", DeletedName, fmt.Sprint(v))
}

// AppendID appends a field value as an id.
func AppendID(dst []byte, v any) ([]byte, error) {
	switch v := v.(type) {
	case nil:
		return dst, ErrNull
	case string:
		return append(dst, v...), nil
	case int64:
		return strconv.AppendInt(dst, v, 10), nil
	case uint64:
		return strconv.AppendUint(dst, v, 10), nil
	case float64:
		return AppendFloatID(dst, v, Float64)
	}
	return dst, errors.New("is neither an integer nor a string")
}

// AppendFloatID appends an integer that was stored as a float, as pandas does in a column with gaps.
// It refuses one so large that the float may have rounded it.
func AppendFloatID(dst []byte, v float64, stored Number) ([]byte, error) {
	exact := float64(1 << 53)
	switch stored {
	case Float32:
		exact = 1 << 24
	case Float16:
		exact = 1 << 11
	}
	switch {
	case math.IsNaN(v):
		return dst, ErrNull
	case v != math.Trunc(v):
		return dst, fmt.Errorf("%v is not a whole number", v)
	case math.Abs(v) >= exact:
		return dst, fmt.Errorf("%v is a float too large to be exact: save ids as integers or strings", v)
	}
	return strconv.AppendInt(dst, int64(v), 10), nil
}
