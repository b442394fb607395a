package table

import (
	"cmp"
	"encoding/json"
	"fmt"

	"github.com/cairn-search/cairn/index"
)

// Keys in the metadata of an Arrow or Parquet file.
const (
	// ExportKey holds a JSON object that maps a column to its field, where their names differ.
	ExportKey = "cairn.fields"
	// PandasKey holds pandas' description of a frame.
	PandasKey = "pandas"
)

// Cursor steps through the records of a file of typed columns. Its methods may input.Fail.
type Cursor interface {
	Record
	// Advance moves to the next record, or returns io.EOF.
	Advance() error
}

// markExported sets the Field of the columns that an export's metadata lists.
func markExported(cols []Column, metadata string) error {
	var renamed map[string]string
	if err := json.Unmarshal([]byte(cmp.Or(metadata, "{}")), &renamed); err != nil {
		return fmt.Errorf("the file's %s metadata is damaged: %w", ExportKey, err)
	}
	for i := range cols {
		if field, ok := renamed[cols[i].Name]; ok {
			cols[i].Field = &field
		}
	}
	return nil
}

// NewSource reads rows from a file of typed columns, given its metadata, with which it completes cols.
func NewSource(cursor Cursor, cols []Column, metadata map[string]string, opts Options) (Source, error) {
	if err := markExported(cols, metadata[ExportKey]); err != nil {
		return nil, err
	}
	cursor, cols = applyPandas(cursor, cols, metadata[PandasKey], opts)
	cursor, cols = applySpark(cursor, cols, opts)
	roles, err := Pick(cols, opts)
	return &source{cursor: cursor, Assembler: Assembler{Roles: roles, Columns: cols, NullVectors: !opts.VectorsOnly}}, err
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
