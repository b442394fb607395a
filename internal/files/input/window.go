package input

import (
	"errors"
	"fmt"
	"io"
)

// errCutOff means that the data ends before its own headers say it does.
var errCutOff = errors.New("the data is cut off")

// windowBytes is the least that a Window reads at a time.
const windowBytes = 32 << 10

// Window gives bounds-checked access to a run of bytes, in memory or in a file. It holds only the
// part of a file that was last asked for. Its methods Fail rather than return errors.
type Window struct {
	data  []byte // the bytes from start on
	start int64
	size  int64
	file  io.ReaderAt // nil if data is everything
	base  int64
}

// Bytes returns a window on b.
func Bytes(b []byte) Window { return Window{data: b, size: int64(len(b))} }

// Whole returns a window on a file.
func Whole(file io.ReaderAt, size int64) Window { return Window{size: size, file: file} }

// Len returns the number of bytes.
func (w *Window) Len() int64 { return w.size }

// At returns n bytes, which are valid until the next call. The caller bounds n.
func (w *Window) At(off, n int64) []byte {
	w.check(off, n)
	if off < w.start || off+n > w.start+int64(len(w.data)) {
		w.fill(off, min(max(n, windowBytes), w.size-off))
	}
	return w.data[off-w.start:][:n:n]
}

func (w *Window) fill(off, n int64) {
	if int64(cap(w.data)) < n {
		w.data = make([]byte, n)
	}
	w.data, w.start = w.data[:n], off
	if got, err := w.file.ReadAt(w.data, w.base+off); got < len(w.data) {
		w.data = w.data[:0]
		Fail(CutOff(err))
	}
}

func (w *Window) check(off, n int64) {
	if off < 0 || n < 0 || n > w.size-off {
		Fail(fmt.Errorf("the data is damaged or cut off: it refers to %d bytes at %d, in a part of %d bytes", n, off, w.size))
	}
}

// Slice returns a window on n bytes of w.
func (w *Window) Slice(off, n int64) Window {
	w.check(off, n)
	if w.file == nil {
		return Bytes(w.data[off : off+n])
	}
	return Window{size: n, file: w.file, base: w.base + off}
}

// CutOff turns an early end of input into errCutOff.
func CutOff(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return errCutOff
	}
	return err
}

type failure struct{ err error }

// Fail abandons the parsing of binary data, where any read can find damage. Catch must be above it.
func Fail(err error) { panic(failure{err}) }

// Catch turns Fail into an error, when deferred. So that bad data never ends the process, it does
// the same for any other panic, such as one in a format's library.
func Catch(err *error) {
	switch p := recover().(type) {
	case nil:
	case failure:
		*err = p.err
	case error:
		*err = fmt.Errorf("the data is damaged: %w", p)
	default:
		*err = fmt.Errorf("the data is damaged: %v", p)
	}
}
