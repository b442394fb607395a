package parquetfile

import (
	"fmt"
	"io"

	"github.com/parquet-go/parquet-go"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/input"
	"github.com/cairn-search/cairn/internal/files/table"
)

// Magic starts and ends a Parquet file.
const Magic = "PAR1"

// Open starts to read in. It holds one page of each column that is used. It and the source may input.Fail.
func Open(in *input.File, opts table.Options) (table.Source, error) {
	data, size, err := in.RandomAccess()
	if err != nil {
		return nil, err
	}
	file, err := parquet.OpenFile(data, size, parquet.SkipPageIndex(true), parquet.SkipBloomFilters(true))
	if err != nil {
		return nil, fmt.Errorf("this is not a whole Parquet file: %w", input.CutOff(err))
	}
	walk := schemaWalk{elements: file.Metadata().Schema}
	walk.group(file.Root(), "")
	metadata := map[string]string{}
	for _, key := range []string{table.PandasKey, table.ExportKey} {
		metadata[key], _ = file.Lookup(key)
	}
	return table.NewSource(&cursor{file: file, data: data, leaves: walk.leaves, group: -1}, walk.columns, metadata, opts)
}

// cursor is a table.Cursor. A column is read only as far as it is asked for.
type cursor struct {
	file      *parquet.File
	data      io.ReaderAt
	leaves    []*leaf
	group     int
	row, rows int64 // within the row group
}

func (c *cursor) Advance() error {
	for c.row++; c.row >= c.rows; c.row = 0 {
		for _, l := range c.leaves {
			l.close()
		}
		if c.group+1 == len(c.file.RowGroups()) {
			return io.EOF
		}
		c.group++
		c.rows = c.file.RowGroups()[c.group].NumRows()
	}
	return nil
}

// values returns a column's leaf, and its values in the current row. It reports whether the row has
// a value or list at all.
func (c *cursor) values(col int) (*leaf, []parquet.Value, bool) {
	l := c.leaves[col]
	if l.pages == nil {
		checkPages(c.data, c.file.Size(), &c.file.Metadata().RowGroups[c.group].Columns[l.column.Index()].MetaData)
		l.pages = c.file.RowGroups()[c.group].ColumnChunks()[l.column.Index()].Pages()
	}
	for ; l.rowsRead <= c.row; l.rowsRead++ {
		l.readRow()
	}
	switch level := l.row[0].DefinitionLevel(); {
	case l.listLevel == 0:
		return l, l.row, !l.row[0].IsNull()
	case level < l.listLevel:
		return l, nil, level == l.listLevel-1
	}
	return l, l.row, true
}

func (c *cursor) Value(col int) (any, error) {
	l, values, ok := c.values(col)
	switch {
	case !ok:
		return nil, nil
	case l.listLevel == 0:
		return l.value(values[0]), nil
	case len(values) > index.MaxFieldBytes:
		return nil, table.ErrFieldTooBig
	}
	list, size := make([]string, len(values)), 0
	for i, v := range values {
		if v.IsNull() {
			return nil, table.NullElement(i)
		}
		list[i], _ = l.value(v).(string)
		size += len(list[i])
		if size > index.MaxFieldBytes {
			return nil, table.ErrFieldTooBig
		}
	}
	return list, nil
}

func (c *cursor) AppendID(dst []byte, col int) ([]byte, error) {
	v, err := c.Value(col)
	if err != nil {
		return dst, err
	}
	if f, ok := v.(float64); ok {
		return table.AppendFloatID(dst, f, c.leaves[col].float)
	}
	return table.AppendID(dst, v)
}

func (c *cursor) AppendFloats(dst []float32, col int) ([]float32, error) {
	if c.leaves[col] == nil {
		return dst, table.ErrNotNumbers
	}
	l, values, ok := c.values(col)
	switch {
	case !ok:
		return dst, table.ErrNull
	case len(values) > index.MaxDim:
		return dst, table.ErrTooLong
	case l.kind == table.Text && l.listLevel == 0:
		return table.AppendVector(dst, values[0].ByteArray(), '.')
	case !l.kind.Numeric():
		return dst, table.ErrNotNumbers
	}
	for i, v := range values {
		switch {
		case v.IsNull():
			return dst, table.NullElement(i)
		case l.float == table.Float32:
			dst = append(dst, v.Float())
		case l.float == table.Float64:
			dst = append(dst, float32(v.Double()))
		case l.float == table.Float16:
			dst = append(dst, float32(table.Float16.Float(v.ByteArray())))
		default:
			dst = append(dst, table.AsFloat(l.value(v)))
		}
	}
	return dst, nil
}
