package section

import (
	"hash/crc32"
	"io"
)

// Writer writes a container in one pass. After a failed write it does nothing, and Close reports why.
type Writer struct {
	w      io.Writer
	header []byte
	table  []byte
	open   []byte // the table entry of the section being written
	offset uint64
	sum    uint32
	err    error
}

// NewWriter starts a file of this format.
func (f Format) NewWriter(w io.Writer) *Writer {
	out := &Writer{w: w, header: le.AppendUint32([]byte(f.Magic), f.Version)}
	out.Append(out.header)
	return out
}

// Begin starts a section that every reader must know. Its name is at most 16 bytes.
func (w *Writer) Begin(name string) { w.begin(name, 0) }

// BeginSkippable starts a section that older readers may ignore.
func (w *Writer) BeginSkippable(name string) { w.begin(name, flagSkippable) }

func (w *Writer) begin(name string, flags uint32) {
	if len(name) > nameSize {
		panic("section: name too long: " + name)
	}
	w.end()
	w.sum = 0
	w.Append(make([]byte, Aligned(w.offset)-w.offset))
	w.open = make([]byte, entrySize)
	copy(w.open, name)
	le.PutUint64(w.open[nameSize:], w.offset)
	le.PutUint32(w.open[nameSize+20:], flags)
}

func (w *Writer) end() {
	if w.open == nil {
		return
	}
	le.PutUint64(w.open[nameSize+8:], w.offset-le.Uint64(w.open[nameSize:]))
	le.PutUint32(w.open[nameSize+16:], w.sum)
	w.table, w.open = append(w.table, w.open...), nil
}

// Append adds bytes to the current section.
func (w *Writer) Append(p []byte) {
	if w.err != nil {
		return
	}
	_, w.err = w.w.Write(p)
	w.sum = crc32.Update(w.sum, castagnoli, p)
	w.offset += uint64(len(p))
}

// Add writes a whole section.
func (w *Writer) Add(name string, data []byte) {
	w.Begin(name)
	w.Append(data)
}

// Close writes the table.
func (w *Writer) Close() error {
	w.end()
	tail := le.AppendUint32(w.table, uint32(len(w.table)/entrySize))
	sum := crc32.Update(crc32.Checksum(w.header, castagnoli), castagnoli, tail)
	w.Append(le.AppendUint32(tail, sum))
	return w.err
}
