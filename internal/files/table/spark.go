package table

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cairn-search/cairn/index"
)

// sparkParts are the members of Spark's VectorUDT, in order.
var sparkParts = [...]string{"type", "size", "indices", "values"}

const (
	sparkType = iota
	sparkSize
	sparkIndices
	sparkValues
)

// applySpark makes one column of the members of a VectorUDT, if that would be the vector.
// The members of any other stay fields.
func applySpark(cursor Cursor, cols []Column, opts Options) (Cursor, []Column) {
	var starts []int
	trial := slices.Clone(cols)
	for start := range cols {
		if name, ok := sparkName(cols[start:]); ok {
			starts = append(starts, start)
			joinSpark(trial[start:], name)
		}
	}
	if starts == nil {
		return cursor, cols
	}
	opts.Note = func(string, ...any) {}
	roles, err := Pick(trial, opts)
	if err != nil && opts.VectorColumn == "" {
		return cursor, trial // so that the error names the whole vectors
	}
	for _, start := range starts {
		if slices.Equal(roles.Vector, []int{start + sparkValues}) {
			copy(cols[start:], trial[start:start+len(sparkParts)])
			return &sparkCursor{Cursor: cursor, start: start}, cols
		}
	}
	return cursor, cols
}

// sparkName returns the name of the VectorUDT that cols start with.
func sparkName(cols []Column) (string, bool) {
	name, ok := strings.CutSuffix(cols[0].Name, "."+sparkParts[0])
	for i, part := range sparkParts {
		ok = ok && i < len(cols) && cols[i].Name == name+"."+part
	}
	return name, ok && cols[sparkValues].Kind == Numbers
}

func joinSpark(cols []Column, name string) {
	for i := range sparkValues {
		cols[i].Kind, cols[i].Index = Null, true // so that they get no role
	}
	cols[sparkValues].Name = name
}

// sparkCursor reads a VectorUDT, dense or sparse, through its column of values.
type sparkCursor struct {
	Cursor
	start  int
	values []float32
}

func (c *sparkCursor) AppendFloats(dst []float32, col int) ([]float32, error) {
	kind, err := c.Value(c.start + sparkType)
	if err != nil {
		return dst, err
	} else if sparse := kind == int64(0); !sparse {
		return c.Cursor.AppendFloats(dst, col)
	}
	stated, err1 := c.Value(c.start + sparkSize)
	listed, err2 := c.Value(c.start + sparkIndices)
	c.values, err = c.Cursor.AppendFloats(c.values[:0], col)
	size, sized := stated.(int64)
	indices, _ := listed.([]any) // an empty list is a []string
	switch err = errors.Join(err, err1, err2); {
	case err != nil:
		return dst, err
	case size > index.MaxDim:
		return dst, ErrTooLong
	case !sized || size < 0 || len(indices) != len(c.values):
		return dst, errors.New("is sparse, and needs a size and an index for each value")
	}
	dense := append(dst, make([]float32, size)...)
	last := int64(-1)
	for i, listed := range indices {
		at, ok := listed.(int64)
		if !ok || at <= last || at >= size {
			return dst, fmt.Errorf("is sparse, and its index %v is out of order or not below its size, %d", listed, size)
		}
		dense[len(dst)+int(at)], last = c.values[i], at
	}
	return dense, nil
}
