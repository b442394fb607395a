package table

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

// unnamedIndex is what pandas calls the column of an index that has no name.
const unnamedIndex = "__index_level_0__"

// applyPandas marks a frame's unnamed index. One that counts evenly is kept in the metadata alone,
// and this restores it if it has a name or is asked for.
func applyPandas(cursor Cursor, cols []Column, metadata string, opts Options) (Cursor, []Column) {
	var frame struct {
		Indexes []json.RawMessage `json:"index_columns"`
	}
	if json.Unmarshal([]byte(metadata), &frame) != nil {
		return cursor, cols
	}
	for i := range cols {
		cols[i].Index = strings.HasPrefix(cols[i].Name, "__index_level_")
	}
	var r rangeIndex
	if len(frame.Indexes) != 1 || json.Unmarshal(frame.Indexes[0], &r) != nil || r.Kind != "range" {
		return cursor, cols
	}
	if r.Name == "" && opts.IDColumn == unnamedIndex {
		r.Name = unnamedIndex
	}
	if r.Name == "" && (r.Start != 0 || r.Step != 1) {
		return cursor, append(cols, Column{Name: unnamedIndex, Kind: Int, Type: "int64", Index: true}) // only to be noted
	}
	if r.Name == "" || slices.ContainsFunc(cols, func(c Column) bool { return c.Name == r.Name }) {
		return cursor, cols
	}
	return &indexed{Cursor: cursor, index: r, col: len(cols), value: r.Start - r.Step},
		append(cols, Column{Name: r.Name, Kind: Int, Type: "int64"})
}

type rangeIndex struct {
	Kind, Name        string
	Start, Stop, Step int64
}

// indexed adds a range index to a cursor as its last column.
type indexed struct {
	Cursor
	index rangeIndex
	col   int
	value int64
}

func (c *indexed) Advance() error {
	err := c.Cursor.Advance()
	c.value += c.index.Step
	ended := c.index.Step > 0 && c.value >= c.index.Stop || c.index.Step <= 0 && c.value <= c.index.Stop
	if err == nil && ended || errors.Is(err, io.EOF) && !ended {
		return fmt.Errorf("the pandas index %q does not match the number of rows, so the table was changed without it: "+
			"save it again after reset_index()", c.index.Name)
	}
	return err
}

func (c *indexed) Value(col int) (any, error) {
	if col == c.col {
		return c.value, nil
	}
	return c.Cursor.Value(col)
}

func (c *indexed) AppendID(dst []byte, col int) ([]byte, error) {
	if col == c.col {
		return AppendID(dst, c.value)
	}
	return c.Cursor.AppendID(dst, col)
}

func (c *indexed) AppendFloats(dst []float32, col int) ([]float32, error) {
	if col == c.col {
		return append(dst, float32(c.value)), nil
	}
	return c.Cursor.AppendFloats(dst, col)
}
