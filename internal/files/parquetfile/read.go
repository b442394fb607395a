package parquetfile

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/format"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/files/input"
	"github.com/cairn-search/cairn/internal/files/jsonfile"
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
	switch {
	case err != nil && strings.Contains(err.Error(), "DecryptionConfig"): // the library has no error value for this
		return nil, ErrEncrypted
	case err != nil:
		return nil, fmt.Errorf("this is not a whole Parquet file: %w", input.CutOff(err))
	}
	c := &cursor{file: file, data: data, group: -1}
	c.elements = slices.DeleteFunc(slices.Clone(file.Metadata().Schema), func(e format.SchemaElement) bool { return !e.Type.Valid })
	c.addColumns(file.Root(), "")
	metadata := map[string]string{}
	for _, key := range []string{table.PandasKey, table.ExportKey} {
		metadata[key], _ = file.Lookup(key)
	}
	return table.NewSource(c, c.columns, metadata, opts)
}

// Encrypted starts a file whose footer is encrypted.
const Encrypted = "PARE"

// ErrEncrypted is the error for a file that is, or has a column that is.
var ErrEncrypted = errors.New("the file is encrypted Parquet: read it with its keys, and save it again without them")

// cursor is a table.Cursor. A column is read only as far as it is asked for.
type cursor struct {
	file      *parquet.File
	data      io.ReaderAt
	elements  []format.SchemaElement // of the leaves
	columns   []table.Column
	trees     []*tree // one for each column
	leaves    []*leaf
	group     int
	row, rows int64 // within the row group
}

// addColumns lists a group's columns, with an inner group's members as "group.member".
func (c *cursor) addColumns(group *parquet.Column, prefix string) {
	for _, column := range group.Columns() {
		if !column.Leaf() && !column.Repeated() && column.Type().LogicalType() == nil {
			prefix, err := fields.Prefix(prefix + column.Name())
			if err != nil {
				input.Fail(err)
			}
			c.addColumns(column, prefix)
			continue
		}
		t := newTree(column, c.elements, 0)
		t.describe()
		t.Name = prefix + column.Name()
		c.columns, c.trees, c.leaves = append(c.columns, t.Column), append(c.trees, t), append(c.leaves, t.leaves...)
	}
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

// read brings a column's leaves to the current row.
func (c *cursor) read(col int) *tree {
	for _, l := range c.trees[col].leaves {
		if l.reader == nil {
			checkPages(c.data, c.file.Size(), &c.file.Metadata().RowGroups[c.group].Columns[l.column.Index()].MetaData)
			l.reader = parquet.NewColumnChunkValueReader(c.file.RowGroups()[c.group].ColumnChunks()[l.column.Index()])
		}
		for ; l.rowsRead <= c.row; l.rowsRead++ {
			l.readRow()
		}
	}
	return c.trees[col]
}

func (c *cursor) Value(col int) (any, error) {
	if c.trees[col].Kind == table.Other {
		return nil, fmt.Errorf("holds %s", c.trees[col].Type)
	}
	t := c.read(col)
	v, err := t.assemble()
	if text, ok := v.(string); ok && t.leaves[0].json && c.columns[col].Field != nil { // anyone else's JSON is text
		return jsonfile.Value([]byte(text))
	}
	return v, err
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
		return table.AppendFloatID(dst, f, c.trees[col].leaves[0].float)
	}
	return table.AppendID(dst, v)
}

func (c *cursor) AppendFloats(dst []float32, col int) ([]float32, error) {
	// Numbers are taken straight from their leaf. There a null may stand for no list, an empty one or a null element.
	t := c.read(col)
	if t.Kind != table.Numbers && !t.Kind.Numeric() || t.leaves[0].row[0].IsNull() {
		return table.AppendByValue(dst, c, col)
	}
	l := t.leaves[0]
	if len(l.row) > index.MaxDim {
		return dst, table.ErrTooLong
	}
	for i, v := range l.row {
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
