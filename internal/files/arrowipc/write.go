package arrowipc

import (
	"bytes"
	"errors"
	"io"
	"slices"

	"github.com/apache/arrow/go/v17/arrow"
	arrays "github.com/apache/arrow/go/v17/arrow/array"
	"github.com/apache/arrow/go/v17/arrow/ipc"
	"github.com/apache/arrow/go/v17/arrow/memory"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/table"
)

var elementTypes = map[table.Number]arrow.DataType{
	table.Uint8:   arrow.PrimitiveTypes.Uint8,
	table.Int8:    arrow.PrimitiveTypes.Int8,
	table.Float16: arrow.FixedWidthTypes.Float16,
	table.Float32: arrow.PrimitiveTypes.Float32,
}

var storageTypes = [...]arrow.DataType{
	table.StoreBool:   arrow.FixedWidthTypes.Boolean,
	table.StoreInt:    arrow.PrimitiveTypes.Int64,
	table.StoreUint:   arrow.PrimitiveTypes.Uint64,
	table.StoreFloat:  arrow.PrimitiveTypes.Float64,
	table.StoreText:   arrow.BinaryTypes.String,
	table.StoreTexts:  arrow.ListOf(arrow.BinaryTypes.String),
	table.StoreMicros: arrow.FixedWidthTypes.Timestamp_us,
	table.StoreNanos:  arrow.FixedWidthTypes.Timestamp_ns,
	table.StoreBools:  arrow.ListOf(arrow.FixedWidthTypes.Boolean),
	table.StoreInts:   arrow.ListOf(arrow.PrimitiveTypes.Int64),
	table.StoreFloats: arrow.ListOf(arrow.PrimitiveTypes.Float64),
	table.StoreJSON:   arrow.BinaryTypes.Binary,
}

// shape is the columns that rows are written in.
type shape struct {
	idName      string
	element     table.Number
	dim         int // 0 if lengths vary
	vectors     bool
	nullVectors bool
	deletes     bool
	slots       []table.Slot
}

func (s shape) vectorType() arrow.DataType {
	if s.dim == 0 {
		return arrow.ListOf(elementTypes[s.element])
	}
	return arrow.FixedSizeListOf(int32(s.dim), elementTypes[s.element])
}

func (s shape) schema(metadata *arrow.Metadata) *arrow.Schema {
	fields := []arrow.Field{{Name: s.idName, Type: arrow.BinaryTypes.String}}
	if s.vectors {
		fields = append(fields, arrow.Field{Name: table.VectorName, Type: s.vectorType(), Nullable: s.nullVectors})
	}
	if s.deletes {
		fields = append(fields, arrow.Field{Name: table.DeletedName, Type: arrow.FixedWidthTypes.Boolean})
	}
	for _, slot := range s.slots {
		f := arrow.Field{Name: slot.Column, Type: storageTypes[slot.Storage], Nullable: true}
		if slot.Storage == table.StoreJSON {
			f.Metadata = arrow.NewMetadata([]string{extensionKey}, []string{jsonExtension})
		}
		fields = append(fields, f)
	}
	return arrow.NewSchema(fields, metadata)
}

// record builds a batch. Its memory is the garbage collector's, so it needs no release.
func (s shape) record(schema *arrow.Schema, rows []index.Row) arrow.Record {
	ids := arrays.NewStringBuilder(memory.DefaultAllocator)
	ids.Reserve(len(rows))
	for i := range rows {
		ids.Append(rows[i].ID)
	}
	columns := []arrow.Array{ids.NewArray()}
	if s.vectors {
		columns = append(columns, s.vectorColumn(rows))
	}
	if s.deletes {
		deleted := arrays.NewBooleanBuilder(memory.DefaultAllocator)
		for i := range rows {
			deleted.Append(rows[i].Kind == index.Delete)
		}
		columns = append(columns, deleted.NewArray())
	}
	for _, slot := range s.slots {
		b := arrays.NewBuilder(memory.DefaultAllocator, storageTypes[slot.Storage])
		b.Reserve(len(rows))
		for i := range rows {
			appendValue(b, slot.Value(rows[i].Fields))
		}
		columns = append(columns, b.NewArray())
	}
	return arrays.NewRecord(schema, columns, int64(len(rows)))
}

func (s shape) vectorColumn(rows []index.Row) arrow.Array {
	values := make([]byte, 0, len(rows)*s.dim*s.element.Size)
	valid, nulls := make([]byte, (len(rows)+7)/8), len(rows)
	offsets := make([]byte, 4, 4+4*len(rows))
	for i := range rows {
		if rows[i].Vector != nil {
			values = s.element.Pack(values, rows[i].Vector)
			valid[i/8] |= 1 << (i % 8)
			nulls--
		}
		offsets = le.AppendUint32(offsets, uint32(len(values)/s.element.Size))
	}
	elements := arrays.NewData(elementTypes[s.element], len(values)/s.element.Size,
		[]*memory.Buffer{nil, memory.NewBufferBytes(values)}, nil, 0, 0)
	buffers := []*memory.Buffer{memory.NewBufferBytes(valid)}
	if s.dim == 0 {
		buffers = append(buffers, memory.NewBufferBytes(offsets))
	}
	return arrays.MakeFromData(arrays.NewData(s.vectorType(), len(rows), buffers, []arrow.ArrayData{elements}, nulls, 0))
}

func appendValue(b arrays.Builder, v any) {
	if v == nil {
		b.AppendNull()
		return
	}
	switch b := b.(type) {
	case *arrays.BooleanBuilder:
		b.Append(v.(bool))
	case *arrays.Int64Builder:
		b.Append(v.(int64))
	case *arrays.Uint64Builder:
		b.Append(uint64(v.(int64)))
	case *arrays.TimestampBuilder:
		b.Append(arrow.Timestamp(v.(int64)))
	case *arrays.Float64Builder:
		b.Append(v.(float64))
	case *arrays.StringBuilder:
		b.Append(v.(string))
	case *arrays.BinaryBuilder:
		b.Append(v.([]byte))
	case *arrays.ListBuilder:
		b.Append(true)
		for _, member := range v.([]any) {
			appendValue(b.ValueBuilder(), member)
		}
	}
}

// EncodedSize bounds the length of what Encode writes.
func EncodedSize(rows, vectorBytes, idBytes int, fields table.Size) int {
	const frames, column = 768, 320 // metadata and padding
	return frames + 9*rows + vectorBytes + idBytes + fields.Columns*(column+8*rows+rows/8) + fields.Names + fields.Text
}

// Encode writes rows as a stream of one batch, of about size bytes. Their fields must be plain, and a delete has none.
func Encode(rows []index.Row, idName string, element table.Number, slots []table.Slot, size int) ([]byte, error) {
	s := shape{
		idName: idName, element: element, slots: slots, dim: len(rows[0].Vector),
		vectors:     slices.ContainsFunc(rows, func(r index.Row) bool { return r.Kind == index.Put || r.Vector != nil }),
		nullVectors: slices.ContainsFunc(rows, func(r index.Row) bool { return r.Vector == nil }),
		deletes:     slices.ContainsFunc(rows, func(r index.Row) bool { return r.Kind == index.Delete }),
	}
	// With no vector column, a reader would take this field for it.
	s.vectors = s.vectors || slices.ContainsFunc(slots, func(slot table.Slot) bool { return slot.Column == table.OtherVectorName })
	// In a fixed-size list even a null takes room.
	if s.nullVectors || slices.ContainsFunc(rows, func(r index.Row) bool { return len(r.Vector) != s.dim }) {
		s.dim = 0
	}
	schema := s.schema(nil)
	out := bytes.NewBuffer(make([]byte, 0, size))
	w := ipc.NewWriter(out, ipc.WithSchema(schema))
	err := errors.Join(w.Write(s.record(schema, rows)), w.Close())
	return out.Bytes(), err
}

// Export writes an IPC file.
func Export(out io.Writer, e table.Export) error {
	s := shape{idName: table.IDName, element: table.Float32, dim: e.Dim, vectors: true, nullVectors: e.NullVectors, slots: e.Slots}
	if s.nullVectors {
		s.dim = 0
	}
	metadata := arrow.NewMetadata([]string{table.ExportKey}, []string{e.Metadata})
	schema := s.schema(&metadata)
	w, err := ipc.NewFileWriter(&positioned{w: out}, ipc.WithSchema(schema))
	if err != nil {
		return err
	}
	for rows := range e.Batches {
		if err := w.Write(s.record(schema, rows)); err != nil {
			return err
		}
	}
	return w.Close()
}

// positioned lets the library's file writer, which seeks only to learn its position, write to a pipe.
type positioned struct {
	w   io.Writer
	pos int64
}

func (p *positioned) Write(b []byte) (int, error) {
	n, err := p.w.Write(b)
	p.pos += int64(n)
	return n, err
}

func (p *positioned) Seek(offset int64, whence int) (int64, error) {
	if offset != 0 || whence != io.SeekCurrent {
		return 0, errors.ErrUnsupported
	}
	return p.pos, nil
}
