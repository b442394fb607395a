package table

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"slices"
	"strings"

	"github.com/cairn-search/cairn/index"
)

// Keys in the metadata of an Arrow or Parquet file.
const (
	// ExportKey holds a JSON object that maps a column to its field, where their names differ.
	ExportKey = "cairn.fields"
	// PandasKey holds pandas' description of a frame.
	PandasKey = "pandas"
)

// Export is a set of rows on its way to a file of typed columns.
type Export struct {
	Dim      int
	Slots    []Slot
	Metadata string                // for ExportKey
	Batches  iter.Seq[[]index.Row] // each is valid until the next
}

// NewExport gives each column of a layout a name of its own, such as "price" and "price#string".
func NewExport(dim int, layout *Layout, batches iter.Seq[[]index.Row]) (Export, error) {
	e := Export{Dim: dim, Slots: layout.Slots(), Batches: batches}
	renamed := map[string]string{}
	for i := range e.Slots {
		s := &e.Slots[i]
		if s.earlier == 0 && s.Field != "" {
			continue
		}
		s.Column += "#" + s.Storage.String()
		for _, taken := renamed[s.Column]; taken || layout.fields[s.Column] != nil; _, taken = renamed[s.Column] {
			s.Column += "#"
		}
		renamed[s.Column] = s.Field
	}
	metadata, err := json.Marshal(renamed)
	e.Metadata = string(metadata)
	return e, err
}

// Cursor steps through the records of a file of typed columns. Its methods may input.Fail.
type Cursor interface {
	Record
	// Advance moves to the next record, or returns io.EOF.
	Advance() error
}

// NewSource reads rows from a file of typed columns, given its metadata.
func NewSource(cursor Cursor, cols []Column, metadata map[string]string, opts Options) (Source, error) {
	if exported := metadata[ExportKey]; exported != "" {
		var renamed map[string]string
		if err := json.Unmarshal([]byte(exported), &renamed); err != nil {
			return nil, fmt.Errorf("the file's %s metadata is damaged: %w", ExportKey, err)
		}
		for i := range cols {
			if field, ok := renamed[cols[i].Name]; ok {
				cols[i].Field = &field
			}
		}
	}
	cursor, cols = applyPandas(cursor, cols, metadata[PandasKey])
	roles, err := Pick(cols, opts)
	return &source{cursor: cursor, Assembler: Assembler{Roles: roles, Columns: cols}}, err
}

type source struct {
	Assembler
	cursor Cursor
	row    int64
}

func (s *source) Next() (row index.Row, err error) {
	if err := s.cursor.Advance(); err != nil {
		return row, err
	}
	s.row++
	if row, err = s.Row(s.cursor); err != nil {
		return row, BadRow{err}
	}
	return row, nil
}

func (s *source) Place() string { return RowPlace(s.row) }

// applyPandas marks a frame's unnamed index. It restores a named one that counts evenly, which
// pandas keeps in the metadata alone.
func applyPandas(cursor Cursor, cols []Column, metadata string) (Cursor, []Column) {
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
	if len(frame.Indexes) != 1 || json.Unmarshal(frame.Indexes[0], &r) != nil || r.Kind != "range" || r.Name == "" ||
		slices.ContainsFunc(cols, func(c Column) bool { return c.Name == r.Name }) {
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
