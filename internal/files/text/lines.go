package text

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strconv"
)

// MaxRecord bounds the text of one row. The largest row within the limits takes well under it.
const MaxRecord = 8 << 20

// ErrTooLong is the error for a row over MaxRecord.
var ErrTooLong = fmt.Errorf("the row is over the limit of %d MiB of text", MaxRecord>>20)

// Lines reads lines in bounded memory. Unlike bufio.Scanner, it can go on after one that is too long.
type Lines struct {
	Number int // of the last line read
	in     *bufio.Reader
	line   []byte
}

// NewLines reads r.
func NewLines(r io.Reader) *Lines { return &Lines{in: bufio.NewReaderSize(r, 64<<10)} }

// Next returns a line with its "\n", which is valid until the next call, or else ErrTooLong or io.EOF.
func (l *Lines) Next() ([]byte, error) {
	l.Number++
	l.line = l.line[:0]
	for {
		part, err := l.in.ReadSlice('\n')
		if len(l.line) <= MaxRecord {
			l.line = append(l.line, part...)
		}
		switch {
		case errors.Is(err, bufio.ErrBufferFull):
		case err != nil && (!errors.Is(err, io.EOF) || len(l.line) == 0):
			return nil, err
		case len(l.line) > MaxRecord:
			return nil, ErrTooLong
		default:
			return l.line, nil
		}
	}
}

// Place is the place of a row that starts on a line.
func Place(line int) string { return "line " + strconv.Itoa(line) }
