package arrowipc

import (
	"fmt"

	"github.com/cairn-search/cairn/internal/files/input"
)

// The kinds of IPC message.
const (
	headerSchema     = 1
	headerDictionary = 2
	headerBatch      = 3
)

// maxLength keeps the product of a length and any size within 64 bits.
const maxLength = 1 << 40

// frame is one IPC message.
type frame struct {
	kind     int64
	header   object
	bodySize int64
	body     input.Window
	spool    *input.Spool // where its large buffers are inflated; nil keeps them in memory
}

func parseFrame(metadata []byte) frame {
	o := follow(metadata, 0)
	const v4, v5 = 3, 4
	if version := o.number(0, 2, 0); version != v4 && version != v5 {
		damaged("its metadata version is %d, not 4 or 5", version+1)
	}
	f := frame{kind: o.number(1, 1, 0), header: o.child(2), bodySize: o.number(3, 8, 0)}
	if !f.header.present() || f.bodySize < 0 {
		damaged("a frame has no header, or a negative length")
	}
	return f
}

// array is a field's values in one batch. Its buffers are read, and inflated, on first use.
type array struct {
	*field
	n        int64
	hasNulls bool
	buffers  []buffer // the validity bitmap first
	children []array
	dict     *dictionary
}

type batch struct {
	rows    int64
	columns []array
}

// dictionary is the values sent so far under one id.
type dictionary struct {
	chunks []array
	ends   []int64       // the index after each chunk
	cache  map[int64]any // so that rows share their strings
}

// decoder turns the frames after the schema into batches.
type decoder struct {
	*schema
	dicts  map[int64]*dictionary
	arrays int64 // how many it has made
	bytes  int64 // in their buffers, once inflated
}

// decode returns the frame's batch, or nil after taking in its dictionary.
func (d *decoder) decode(f *frame) *batch {
	switch f.kind {
	case headerBatch:
		return d.load(f, f.header, d.fields)
	case headerDictionary:
		d.addDictionary(f)
	default:
		damaged("a frame of kind %d follows the schema", f.kind)
	}
	return nil
}

func (d *decoder) addDictionary(f *frame) {
	id, isDelta := f.header.number(0, 8, 0), f.header.number(2, 1, 0) != 0
	values := d.dictionaries[id]
	if values == nil {
		damaged("no column uses dictionary %d", id)
	}
	chunk := d.load(f, f.header.child(1), []*field{values}).columns[0]
	dict := d.dicts[id]
	if dict == nil || !isDelta {
		if d.dicts == nil {
			d.dicts = map[int64]*dictionary{}
		}
		dict = &dictionary{}
		d.dicts[id] = dict
	}
	dict.chunks, dict.ends = append(dict.chunks, chunk), append(dict.ends, dict.len()+chunk.n)
}

func (d *dictionary) len() int64 {
	if d == nil || len(d.ends) == 0 {
		return 0
	}
	return d.ends[len(d.ends)-1]
}

// loader hands out a batch's nodes and buffers in the order of its fields.
type loader struct {
	*decoder
	frame                    *frame
	nodes, buffers, variadic []byte
	codec                    codec
}

func (d *decoder) load(f *frame, header object, fields []*field) *batch {
	l := loader{decoder: d, frame: f, codec: parseCodec(header.child(3))}
	l.nodes, _ = header.vector(1, 16)
	l.buffers, _ = header.vector(2, 16)
	l.variadic, _ = header.vector(4, 8)
	b := &batch{rows: length(header.number(0, 8, 0)), columns: l.arraysOf(fields)}
	if len(l.nodes) != 0 || len(l.buffers) != 0 {
		damaged("a batch has more parts than its schema")
	}
	for i := range b.columns {
		if a := &b.columns[i]; a.n != b.rows {
			damaged("column %.64q has %d rows in a batch of %d", a.name, a.n, b.rows)
		}
	}
	return b
}

func length(n int64) int64 {
	if n < 0 || n > maxLength {
		damaged("it gives a length of %d", n)
	}
	return n
}

// next takes a 64-bit length from the front of a list.
func next(list *[]byte) int64 {
	if len(*list) < 8 {
		damaged("a batch has fewer parts than its schema")
	}
	n := int64(le.Uint64(*list))
	*list = (*list)[8:]
	return length(n)
}

func (l *loader) arraysOf(fields []*field) []array {
	if 16*len(fields) > len(l.nodes) {
		damaged("a batch has fewer parts than its schema")
	}
	arrays := make([]array, len(fields))
	for i, f := range fields {
		arrays[i] = l.array(f)
	}
	l.arrays += int64(len(fields))
	return arrays
}

func (l *loader) array(f *field) array {
	a := array{field: f, n: next(&l.nodes)}
	a.hasNulls = next(&l.nodes) != 0
	count := int64(f.buffers)
	if f.code == typeStringView || f.code == typeBinaryView {
		count += next(&l.variadic)
	}
	if 16*count > int64(len(l.buffers)) {
		damaged("a batch has fewer buffers than its schema")
	}
	a.buffers = make([]buffer, count)
	for i := range a.buffers {
		off := next(&l.buffers)
		a.buffers[i] = newBuffer(l.frame.body.Slice(off, next(&l.buffers)), l.codec, l.frame.spool)
		l.bytes = min(l.bytes+a.buffers[i].size, 2*maxLength)
	}
	if f.values != nil {
		a.dict = l.dicts[f.dictID]
	}
	a.children = l.arraysOf(f.children)
	a.checkSize()
	return a
}

// checkSize refuses a length that the data cannot back, before anything is sized by it.
func (a *array) checkSize() {
	need := a.n * int64(a.number.Size)
	switch a.code {
	case typeBool:
		need = (a.n + 7) / 8
	case typeStringView:
		need = a.n * viewBytes
	case typeFixedList:
		if a.size > 0 && a.n > a.children[0].n/a.size {
			damaged("column %.64q has too few elements for %d lists of %d", a.name, a.n, a.size)
		}
	}
	if need > 0 && a.buffers[1].size < need {
		damaged("column %.64q has %d bytes for %d values", a.name, a.buffers[1].size, a.n)
	}
}

// meter counts the bytes that a message decodes to. A nil meter has no limit.
type meter struct{ used, limit int64 }

func (m *meter) add(n int64) {
	if m == nil {
		return
	}
	m.used += n
	if m.used > m.limit {
		input.Fail(fmt.Errorf("message is over the limit of %d MiB once decoded: send smaller batches", m.limit>>20))
	}
}
