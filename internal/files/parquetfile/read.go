package parquetfile

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/parquet-go/parquet-go"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/input"
	"github.com/cairn-search/cairn/internal/files/jsonfile"
	"github.com/cairn-search/cairn/internal/files/table"
)

// Magic starts and ends a Parquet file.
const Magic = "PAR1"

// Open starts to read in. It holds one page of each column that is used. It and the source may input.Fail.
func Open(in *input.File, opts table.Options) (table.Source, error) {
	file, data, err := openFile(in)
	if err != nil {
		return nil, err
	}
	walk := schemaWalk{elements: file.Metadata().Schema}
	walk.group(file.Root(), "")
	metadata := map[string]string{}
	for _, key := range []string{table.PandasKey, table.ExportKey} {
		metadata[key], _ = file.Lookup(key)
	}
	c := &cursor{file: file, data: data, columns: walk.columns, readers: walk.readers, leaves: walk.leaves, group: -1}
	return table.NewSource(c, walk.columns, metadata, opts)
}

// Encrypted starts a file whose footer is encrypted.
const Encrypted = "PARE"

// ErrEncrypted is the error for a file that is, or has a column that is.
var ErrEncrypted = errors.New("the file is encrypted Parquet: read it with its keys, and save it again without them")

func openFile(in *input.File) (*parquet.File, io.ReaderAt, error) {
	data, size, err := in.RandomAccess()
	if err != nil {
		return nil, nil, err
	}
	file, err := parquet.OpenFile(data, size, parquet.SkipPageIndex(true), parquet.SkipBloomFilters(true))
	switch {
	case err != nil && strings.Contains(err.Error(), "DecryptionConfig"): // the library has no error value for this
		return nil, nil, ErrEncrypted
	case err != nil:
		return nil, nil, fmt.Errorf("this is not a whole Parquet file: %w", input.CutOff(err))
	}
	return file, data, nil
}

// cursor is a table.Cursor. A column is read only as far as it is asked for.
type cursor struct {
	file      *parquet.File
	data      io.ReaderAt
	columns   []table.Column
	readers   []reader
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

// read brings a leaf to the current row.
func (c *cursor) read(l *leaf) {
	if l.pages == nil {
		checkPages(c.data, c.file.Size(), &c.file.Metadata().RowGroups[c.group].Columns[l.column.Index()].MetaData)
		l.pages = c.file.RowGroups()[c.group].ColumnChunks()[l.column.Index()].Pages()
	}
	for ; l.rowsRead <= c.row; l.rowsRead++ {
		l.readRow()
	}
}

// values returns a leaf's values in the current row. It reports whether the row has a value or list at all.
func (c *cursor) values(l *leaf) ([]parquet.Value, bool) {
	c.read(l)
	switch level := l.row[0].DefinitionLevel(); {
	case l.listLevel == 0:
		return l.row, !l.row[0].IsNull()
	case level < l.listLevel:
		return nil, level == l.listLevel-1
	}
	return l.row, true
}

func (c *cursor) Value(col int) (any, error) {
	if t := c.readers[col].tree; t != nil {
		for _, l := range t.leaves {
			c.read(l)
		}
		return t.assemble()
	}
	l := c.readers[col].leaf
	if l == nil {
		return nil, fmt.Errorf("holds %s", c.columns[col].Type)
	}
	values, ok := c.values(l)
	switch {
	case !ok:
		return nil, nil
	case tooBig(values):
		return nil, table.ErrFieldTooBig
	case l.listLevel == 0 && l.json && c.columns[col].Field != nil: // anyone else's JSON is text
		return jsonfile.Value(values[0].ByteArray())
	case l.listLevel == 0:
		return l.value(values[0]), nil
	}
	list := make([]any, len(values))
	for i, v := range values {
		if !v.IsNull() {
			list[i] = l.value(v)
		}
	}
	return table.List(list), nil
}

// tooBig reports whether a list's values cannot fit a row. A dictionary lets a small file repeat a long string.
func tooBig(values []parquet.Value) bool {
	size := len(values)
	for _, v := range values {
		if v.Kind() == parquet.ByteArray {
			size += len(v.ByteArray())
		}
	}
	return len(values) > 1 && size > index.MaxFieldBytes
}

func (c *cursor) AppendID(dst []byte, col int) ([]byte, error) {
	v, err := c.Value(col)
	if err != nil {
		return dst, err
	}
	if f, ok := v.(float64); ok {
		return table.AppendFloatID(dst, f, c.readers[col].leaf.float)
	}
	return table.AppendID(dst, v)
}

func (c *cursor) AppendFloats(dst []float32, col int) ([]float32, error) {
	l := c.readers[col].leaf
	if l == nil {
		return dst, table.ErrNotNumbers
	}
	values, ok := c.values(l)
	switch {
	case !ok:
		return dst, table.ErrNull
	case len(values) > index.MaxDim:
		return dst, table.ErrTooLong
	case l.kind == table.Text && l.listLevel == 0:
		return table.AppendVector(dst, values[0].ByteArray())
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
