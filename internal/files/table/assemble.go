package table

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/engine/fields"
)

// Roles says what each column is for.
type Roles struct {
	ID      int   // -1 if there is none
	IDParts []int // the columns of a composite key, of which ID is one. They are fields too
	Marks   []int // those that may say what kind of write the row is
	Vector  []int // one column of lists, or a run of numeric columns
	Fields  []Field
	// Patches makes a patch of every row that is not a delete.
	Patches bool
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
	// NullVectors means that the format has a null, which as a vector stands for none.
	NullVectors bool
	// Exclude names columns that are not to be fields. An object's name stands for its members.
	Exclude []string
	scratch []byte
}

// HasIDs reports whether the records carry ids.
func (a *Assembler) HasIDs() bool { return a.ID >= 0 }

// Row reads one record. Beside an error it returns the id and the kind, if that much could be read.
func (a *Assembler) Row(rec Record) (row index.Row, err error) {
	removed, markErr := a.mark(rec, &row)
	if a.ID >= 0 {
		row.ID, err = a.id(rec)
	}
	if err = cmp.Or(err, markErr); err != nil || !row.Kind.HasValues() {
		return row, err
	}
	row.Vector, err = a.vector(rec)
	if errors.Is(err, ErrNull) && (row.Kind == index.Patch || a.NullVectors && len(a.Vector) > 0) {
		row.NoVector, err = row.Kind == index.Put, nil
	}
	if err != nil {
		return row, err
	}
	nullsRemove := row.Kind == index.Patch && removed == nil
	for _, f := range a.Fields {
		v, err := rec.Value(f.Col)
		if err == nil {
			err = SetMember(&row.Fields, f.Name, a.withoutExcluded(a.Columns[f.Col].Name, v))
		}
		if err != nil {
			return row, fmt.Errorf("field %.64q %w", f.Name, err)
		}
		if nullsRemove {
			removed = append(removed, f.Name)
		}
	}
	for _, name := range removed {
		if row.Fields == nil {
			row.Fields = map[string]any{}
		}
		if _, set := row.Fields[name]; !set {
			row.Fields[name] = nil
		}
	}
	return row, nil
}

// Kind returns what Row would make of a record, without reading its values.
func (a *Assembler) Kind(rec Record) index.Kind {
	var row index.Row
	_, _ = a.mark(rec, &row) // Row reports the error
	return row.Kind
}

// mark gives a row its kind. For a patch that lists the fields to remove, it returns those.
func (a *Assembler) mark(rec Record, row *index.Row) (removed []string, _ error) {
	if a.Patches {
		row.Kind = index.Patch
	}
	for _, col := range a.Marks {
		name := a.Columns[col].Name
		v, err := rec.Value(col)
		list, isList := v.([]string)
		offset, isOffset := v.(int64)
		set, isBool := Truth(v)
		switch {
		case err != nil && MarksKind(name):
			return nil, fmt.Errorf("%s %w", name, err)
		case name == BeforeName && v != nil:
			if row.Kind, row.Before = index.ConditionalDelete, offset; !isOffset || offset < 0 {
				return nil, fmt.Errorf("%s is %.40q, not an offset", name, fmt.Sprint(v))
			}
			return nil, nil
		case name == PatchName && (isList || set):
			if row.Kind != index.Delete {
				row.Kind, removed = index.Patch, slices.Clip(list)
			}
		case set:
			row.Kind = index.Delete
		case !isBool && name == PatchName:
			return nil, fmt.Errorf("%s is %.40q, not true, false or a list of the fields to remove", name, fmt.Sprint(v))
		case !isBool && name == DeletedName: // the other such column is also a field, and may hold anything
			return nil, fmt.Errorf("%s is %.40q, not true or false", name, fmt.Sprint(v))
		}
	}
	return removed, nil
}

// withoutExcluded returns a column's value without the members that Exclude names. It may change v.
func (a *Assembler) withoutExcluded(path string, v any) any {
	if len(a.Exclude) == 0 {
		return v
	}
	switch v := v.(type) {
	case []any:
		for _, member := range v {
			a.withoutExcluded(path, member)
		}
	case map[string]any:
		for name, member := range v {
			if a.Excludes(path + "." + name) {
				delete(v, name)
			} else {
				a.withoutExcluded(path+"."+name, member)
			}
		}
	}
	return v
}

// Excludes reports whether Exclude names a column.
func (a *Assembler) Excludes(name string) bool {
	return len(a.Exclude) > 0 && fields.Wanted(a.Exclude, name, nil)
}

var errNullVector = fmt.Errorf("vector %w", ErrNull)

// vector gives ErrNull only if none of the vector's columns has a value.
func (a *Assembler) vector(rec Record) (v []float32, err error) {
	v = a.Arena.Free()
	var nulls []int
	for _, col := range a.Vector {
		if a.Columns[col].Kind == Nested {
			v, err = AppendByValue(v, rec, col)
		} else {
			v, err = rec.AppendFloats(v, col)
		}
		switch {
		case err == nil:
		case errors.Is(err, ErrNull):
			nulls = append(nulls, col)
		case len(a.Vector) > 1:
			return nil, fmt.Errorf("vector column %.64q %w", a.Columns[col].Name, err)
		default:
			return nil, fmt.Errorf("vector %w", err)
		}
	}
	switch {
	case len(nulls) == len(a.Vector):
		return nil, errNullVector
	case nulls != nil:
		return nil, fmt.Errorf("vector column %.64q is missing", a.Columns[nulls[0]].Name)
	case len(v) == 0: // not nil, with which a patch would keep its row's vector
		return []float32{}, nil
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

// Truth reads a value of a column that marks deletes or patches, and reports whether it is true or false at all. Null is false.
func Truth(v any) (truth, ok bool) {
	switch v := v.(type) {
	case bool:
		return v, true
	case int64:
		return v == 1, v == 0 || v == 1
	case string:
		return v == "true", v == "true" || v == "false"
	}
	return false, v == nil
}
