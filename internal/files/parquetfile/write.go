package parquetfile

import (
	"io"
	"slices"

	"github.com/parquet-go/parquet-go"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/table"
)

// groupBytes is about how much of the file the writer holds in memory.
const groupBytes = 32 << 20

var storageNodes = [...]parquet.Node{
	table.StoreBool:   parquet.Leaf(parquet.BooleanType),
	table.StoreInt:    parquet.Int(64),
	table.StoreUint:   parquet.Uint(64),
	table.StoreFloat:  parquet.Leaf(parquet.DoubleType),
	table.StoreText:   parquet.String(),
	table.StoreTexts:  parquet.List(parquet.String()),
	table.StoreMicros: parquet.Timestamp(parquet.Microsecond),
	table.StoreNanos:  parquet.Timestamp(parquet.Nanosecond),
	table.StoreBools:  parquet.List(parquet.Leaf(parquet.BooleanType)),
	table.StoreInts:   parquet.List(parquet.Int(64)),
	table.StoreFloats: parquet.List(parquet.Leaf(parquet.DoubleType)),
	table.StoreJSON:   parquet.JSON(),
}

// ordered is a group that keeps its columns in the order given, not that of their names.
type ordered struct {
	parquet.Group
	fields []parquet.Field
}

func (o *ordered) add(name string, node parquet.Node) {
	o.Group[name] = node
	o.fields = append(o.fields, parquet.Group{name: node}.Fields()...)
}

func (o *ordered) Fields() []parquet.Field { return o.fields }

// Export writes a Parquet file.
func Export(out io.Writer, e table.Export) error {
	root := &ordered{Group: parquet.Group{}}
	root.add(table.IDName, parquet.String())
	vector, defined := parquet.List(parquet.Leaf(parquet.FloatType)), 1
	if e.NullVectors {
		vector, defined = parquet.Optional(vector), 2
	}
	root.add(table.VectorName, vector)
	for _, slot := range e.Slots {
		root.add(slot.Column, parquet.Optional(storageNodes[slot.Storage]))
	}
	w := parquet.NewWriter(out, parquet.NewSchema("rows", root), parquet.Compression(&parquet.Snappy),
		parquet.DataPageVersion(1), parquet.DefaultEncodingFor(parquet.ByteArray, &parquet.Plain), // what every reader takes
		parquet.KeyValueMetadata(table.ExportKey, e.Metadata))
	values := make([]parquet.Row, 1)
	var flushed int64
	for rows := range e.Batches {
		for i := range rows {
			values[0] = appendRow(values[0][:0], &rows[i], defined, e.Slots)
			if _, err := w.WriteRows(values); err != nil {
				return err
			}
		}
		if w.Size()-flushed >= groupBytes {
			if err := w.Flush(); err != nil {
				return err
			}
			flushed = w.Size()
		}
	}
	return w.Close()
}

// appendRow gives each value its repetition level, definition level and column. Defined is the level of a vector's elements.
func appendRow(out parquet.Row, row *index.Row, defined int, slots []table.Slot) parquet.Row {
	out = slices.Grow(out, 1+len(row.Vector)+len(slots))
	out = append(out, parquet.ByteArrayValue([]byte(row.ID)).Level(0, 0, 0))
	for i, x := range row.Vector {
		out = append(out, parquet.FloatValue(x).Level(min(i, 1), defined, 1))
	}
	if row.NoVector {
		out = append(out, parquet.NullValue().Level(0, 0, 1))
	}
	for i, slot := range slots {
		col := 2 + i
		switch v := slot.Value(row.Fields).(type) {
		case nil:
			out = append(out, parquet.NullValue().Level(0, 0, col))
		case []any:
			if len(v) == 0 {
				out = append(out, parquet.NullValue().Level(0, 1, col))
			}
			for j, member := range v {
				out = append(out, parquet.ValueOf(member).Level(min(j, 1), 2, col))
			}
		default:
			out = append(out, parquet.ValueOf(v).Level(0, 1, col))
		}
	}
	return out
}
