// Package table is what the formats share: typed columns, the choice of the id and vector among
// them, and the way a record becomes a row and rows become columns.
package table

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/cairn-search/cairn/index"
)

// The columns that are not fields.
const (
	IDName      = "id"
	VectorName  = "vector"
	DeletedName = "_deleted"
	// BeforeName makes a row a conditional delete, and has its offset.
	BeforeName = DeletedName + ".before"
	// PatchName makes a row a patch. It is true, or lists the fields to remove, and then the row's nulls remove nothing.
	PatchName = "_patch"
)

// RewrittenDeleteName is the field by which Debezium's ExtractNewRecordState marks a delete that it has turned into a row.
const RewrittenDeleteName = "__deleted"

// MarksDeletes reports whether a true value under this name deletes the row.
func MarksDeletes(name string) bool { return name == DeletedName || name == RewrittenDeleteName }

// OtherVectorName is the vector of a message that has no VectorName.
const OtherVectorName = "embedding"

// MaxColumns bounds the columns of a file or message.
const MaxColumns = 1 << 16

// Reserved reports whether no field can have this name.
func Reserved(name string) bool { return name == IDName || name == VectorName || MarksKind(name) }

// MarksKind reports whether a column of this name says what kind of write a row is, and nothing else.
func MarksKind(name string) bool {
	return name == DeletedName || name == BeforeName || name == PatchName
}

// Unreserved returns the field that a column with no other role becomes.
func Unreserved(name string) string {
	if Reserved(name) {
		return name + "_"
	}
	return name
}

// Kind is what a column holds.
type Kind uint8

// The kinds of column.
const (
	Null Kind = iota // no value in any row
	Bool
	Int
	Float
	Text
	Time
	Texts   // lists of strings
	Numbers // lists of numbers
	Nested  // any other lists, and objects
	Other   // nothing that a row can hold
)

// Numeric reports whether the column holds one number a row.
func (k Kind) Numeric() bool { return k == Int || k == Float }

// ListOf returns the kind of a list of k.
func ListOf(k Kind) Kind {
	switch k {
	case Int, Float:
		return Numbers
	case Text, Null: // a column of empty lists has no member type
		return Texts
	case Other:
		return Other
	default:
		return Nested
	}
}

// Column describes one column of a file or message.
type Column struct {
	Name  string
	Kind  Kind
	Type  string  // in the format's own words, for messages
	Index bool    // an unnamed pandas index
	Field *string // the field that the column holds, if an export had to give it another name
}

// Record is the current row of a table. An error from it spoils that row only.
type Record interface {
	// Value returns a field value, or nil for null.
	Value(col int) (any, error)
	// AppendID appends the column's value as an id.
	AppendID(dst []byte, col int) ([]byte, error)
	// AppendFloats appends the column's list of numbers, or its one number.
	AppendFloats(dst []float32, col int) ([]float32, error)
}

// Source is a file being read.
type Source interface {
	// Next returns the next row, a BadRow or io.EOF. Any other error is final.
	Next() (index.Row, error)
	// Place says where the last row was.
	Place() string
	// HasIDs is false if the rows need numbering.
	HasIDs() bool
}

// BadRow is an error after which reading can go on.
type BadRow struct{ Err error }

func (b BadRow) Error() string { return b.Err.Error() }

// RowPlace is the place of the nth row of a file that has no lines.
func RowPlace(n int64) string { return "row " + strconv.FormatInt(n, 10) }

// Errors of a Record. They read on from the name of what is wrong.
var (
	ErrNull        = errors.New("is missing")
	ErrNotNumbers  = errors.New("is not a list of numbers")
	ErrFieldTooBig = fmt.Errorf("is over the limit of %d bytes of fields a row", index.MaxFieldBytes)
	ErrTooLong     = fmt.Errorf("is over the limit of %d dimensions", index.MaxDim)
)

// NullElement is the error for a null inside a list.
func NullElement(i int) error { return fmt.Errorf("element %d is null", i) }

// Names lists columns for a message, leaving out the middle of a long list.
func Names(cols []Column) string {
	const head, tail = 20, 4
	var parts []string
	for i, c := range cols {
		switch {
		case i < head || i >= len(cols)-tail:
			parts = append(parts, fmt.Sprintf("%.40q", c.Name))
		case i == head:
			parts = append(parts, fmt.Sprintf("(%d more)", len(cols)-head-tail))
		}
	}
	return strings.Join(parts, ", ")
}
