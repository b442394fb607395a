package arrowio

import (
	"errors"
	"io"

	"github.com/cairn-search/cairn/index"
)

// RowError is a row of a file that cannot be read. The rows after it can.
type RowError struct {
	Place  string // such as "line 7" or "row 7", counted from 1
	Reason string
}

func (e *RowError) Error() string { return e.Place + ": " + e.Reason }

// Reader streams the rows of a file in bounded memory. Its errors do not repeat the file's name.
type Reader struct{}

// Open reads the file at path, or standard input if path is "-".
func Open(path string, opts Options) (*Reader, error) { return nil, errors.ErrUnsupported }

// NewReader reads a file from r. The name, which may be empty, is a hint at the format.
func NewReader(r io.Reader, name string, opts Options) (*Reader, error) {
	return nil, errors.ErrUnsupported
}

// Next returns the next row, which the caller may keep, or io.EOF after the last. After a
// [*RowError] reading can go on; any other error is final. Rows are not checked against a schema.
func (r *Reader) Next() (index.Row, error) { return index.Row{}, io.EOF }

// Place says where the row that Next last returned is, such as "line 7".
func (r *Reader) Place() string { return "" }

// Progress returns the bytes read so far and the file's size, which is -1 for a pipe.
func (r *Reader) Progress() (done, total int64) { return 0, -1 }

// NextID is the FirstID that continues this file's numbering in another file.
func (r *Reader) NextID() int64 { return 0 }

// Close releases temporary files, and the file itself if Open opened it.
func (r *Reader) Close() error { return nil }
