package text

import (
	"bytes"
	"errors"
	"io"
	"strconv"
)

// MaxRecord bounds the text of one row. The largest row within the limits takes well under it.
const MaxRecord = 8 << 20

// SampleBytes is how much of a file's start is looked at to work out its layout.
const SampleBytes = 2 << 20

// Buffer is the unread part of a text, with its place.
type Buffer struct {
	Rest   []byte // what has been read ahead; valid until More
	Line   int    // of Rest[0]
	Offset int64  // of Rest[0]
	r      io.Reader
	store  []byte
	step   int
	err    error
}

// NewBuffer reads r, which starts on the given line, step bytes at a time or more.
func NewBuffer(r io.Reader, line, step int) *Buffer { return &Buffer{r: r, Line: line, step: step} }

// More lengthens Rest, and reports whether it could. It stops at MaxRecord, and at a read that ends a line,
// after which a pipe may have nothing for a long time.
func (b *Buffer) More() bool {
	have := len(b.Rest)
	if b.err != nil || have >= MaxRecord {
		return false
	}
	want := min(max(b.step, 2*have), MaxRecord)
	if cap(b.store) < want {
		b.store = make([]byte, min(max(want, 2*cap(b.store)), MaxRecord))
	}
	b.Rest = b.store[:copy(b.store, b.Rest)]
	for lineEnded := false; len(b.Rest) < want && b.err == nil && !lineEnded; {
		free := b.store[len(b.Rest):want]
		var n int
		n, b.err = b.r.Read(free)
		b.Rest, lineEnded = b.store[:len(b.Rest)+n], bytes.IndexByte(free[:n], '\n') >= 0
	}
	return len(b.Rest) > have
}

// Fill reads until Rest has n bytes, and reports whether it has.
func (b *Buffer) Fill(n int) bool {
	for len(b.Rest) < n && b.More() {
	}
	return len(b.Rest) >= n
}

// Advance consumes n bytes.
func (b *Buffer) Advance(n int) {
	b.Line += bytes.Count(b.Rest[:n], []byte{'\n'})
	b.Offset += int64(n)
	b.Rest = b.Rest[n:]
}

// SkipLine consumes the rest of a line, however long.
func (b *Buffer) SkipLine() {
	for b.Fill(1) {
		if i := bytes.IndexByte(b.Rest, '\n'); i >= 0 {
			b.Advance(i + 1)
			return
		}
		b.Advance(len(b.Rest))
	}
}

// Err returns the error, other than io.EOF, that follows Rest.
func (b *Buffer) Err() error {
	if errors.Is(b.err, io.EOF) {
		return nil
	}
	return b.err
}

// Read consumes the text without counting lines.
func (b *Buffer) Read(p []byte) (int, error) {
	if !b.Fill(1) {
		return 0, b.err
	}
	n := copy(p, b.Rest)
	b.Rest = b.Rest[n:]
	return n, nil
}

// Place is the place of a row that starts on a line.
func Place(line int) string { return "line " + strconv.Itoa(line) }
