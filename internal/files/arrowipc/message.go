package arrowipc

import (
	"errors"
	"fmt"

	"github.com/cairn-search/cairn/internal/files/input"
	"github.com/cairn-search/cairn/internal/files/jsonfile"
	"github.com/cairn-search/cairn/internal/files/table"
)

// The bytes that start an IPC stream, and each frame in it, and those that start an IPC file.
const (
	StreamMagic = "\xff\xff\xff\xff"
	FileMagic   = "ARROW1"
)

// maxMetadata bounds the header of one frame.
const maxMetadata = 64 << 20

// arrayCost is roughly the memory that describes one array.
const arrayCost = 512

// readFrame reads the frame that take yields, or returns false at the end-of-stream marker.
func readFrame(take func(n int64) input.Window) (frame, bool) {
	prefix := take(8)
	if string(prefix.At(0, 4)) != StreamMagic {
		damaged("a frame does not start with the continuation marker")
	}
	size := int64(le.Uint32(prefix.At(4, 4)))
	if size == 0 {
		return frame{}, false
	}
	if size > maxMetadata {
		damaged("a frame has %d bytes of metadata", size)
	}
	metadata := take(size)
	f := parseFrame(metadata.At(0, size))
	f.body = take(f.bodySize)
	return f, true
}

func readSchema(take func(n int64) input.Window) *schema {
	f, ok := readFrame(take)
	if !ok || f.kind != headerSchema {
		damaged("the stream does not start with a schema")
	}
	return parseSchema(f.header)
}

// takeFrom returns a function that cuts one piece after another from the front of rest.
func takeFrom(rest *input.Window) func(n int64) input.Window {
	return func(n int64) input.Window {
		if n > rest.Len() {
			input.Fail(fmt.Errorf("the Arrow data is cut off: %d more bytes were due", n-rest.Len()))
		}
		piece := rest.Slice(0, n)
		*rest = rest.Slice(n, rest.Len()-n)
		return piece
	}
}

var errTrailing = errors.New("there is more data after the end of the Arrow stream")

var errNoBatch = errors.New("the Arrow stream is cut off: it ends before a record batch, with no end marker")

// Message is an IPC stream in memory, whose structure has been checked.
type Message struct {
	Columns []table.Column
	Rows    int
	paths   [][]int
	batches []*batch
	meter   meter
}

// ParseMessage checks all of a stream's frames, without touching its values. It refuses a stream
// whose buffers or rows would take more than limit bytes.
func ParseMessage(value []byte, limit int64) (_ *Message, err error) {
	defer input.Catch(&err)
	rest := input.Bytes(value)
	take := takeFrom(&rest)
	d := decoder{schema: readSchema(take)}
	m := &Message{meter: meter{limit: limit}}
	m.Columns, m.paths = d.flatten()
	var elements int64
	for last := (*batch)(nil); last == nil || rest.Len() > 0; { // the end marker is optional
		if rest.Len() == 0 {
			return nil, errNoBatch
		}
		f, ok := readFrame(take)
		if !ok {
			break
		}
		if last = d.decode(&f); last != nil {
			m.meter.add(last.rows * int64(rowCost+len(m.Columns)))
			m.batches, m.Rows = append(m.batches, last), m.Rows+int(last.rows)
			elements += last.listedNumbers()
		}
		(&meter{limit: limit}).add(max(d.bytes+d.arrays*arrayCost, m.meter.used+4*elements))
	}
	if rest.Len() != 0 {
		return nil, errTrailing
	}
	return m, nil
}

// listedNumbers counts the elements of the longest column that could be the vector.
func (b *batch) listedNumbers() (n int64) {
	for i := range b.columns {
		if a := &b.columns[i]; a.kind == table.Numbers && len(a.children) == 1 {
			n = max(n, a.children[0].n)
		}
	}
	return n
}

// Each calls do with every row in turn. An error means that the message is damaged or too large.
func (m *Message) Each(do func(table.Record)) (err error) {
	defer input.Catch(&err)
	r := &record{meter: &m.meter, paths: m.paths}
	for _, r.batch = range m.batches {
		for r.row = 0; r.row < r.batch.rows; r.row++ {
			do(r)
		}
	}
	return nil
}

// DecodedSize bounds what ParseMessage and Each count for rows that Encode writes.
func DecodedSize(rows, elements, idBytes int, fields table.Size) int {
	const ownColumns = 3
	// A list member's 5 bytes of layout stand for a memberCost.
	return rows*(rowCost+valueCost+ownColumns+fields.Columns) + 4*elements + idBytes + valueCost*fields.Values + 4*fields.Text +
		jsonfile.CostPerByte*fields.JSON
}
