// Package csvfile reads delimited text as spreadsheets, pandas and people save it.
//
// It splits cells itself, since encoding/csv holds a row of any size in memory and lets one stray
// quote swallow the rows after it.
package csvfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/files/text"
)

// spaces, as a delimiter, stands for any run of them.
const spaces = ' '

// record is one row of cells.
type record struct {
	cells [][]byte
	line  int
	err   error // it spoils this row only
	// doubtUntil is set if the record could also run on to that line. It holds only its first.
	doubtUntil int
}

// cell returns nil past the end.
func (r *record) cell(i int) []byte {
	if i < len(r.cells) {
		return r.cells[i]
	}
	return nil
}

// used counts the cells up to the last that is not empty.
func (r *record) used() int {
	n := len(r.cells)
	for n > 0 && len(r.cells[n-1]) == 0 {
		n--
	}
	return n
}

var (
	errQuote   = errors.New(`a quote is not closed, or one inside a cell is not doubled ("")`)
	errTooWide = fmt.Errorf("the row is over the limit of %d cells", table.MaxColumns)
)

// syntax says where cells end.
type syntax struct {
	delimiter byte
	quoting   quoting
}

// splitter cuts text into records.
type splitter struct {
	*text.Buffer
	syntax
	record
	ranOut bool // the text ended before the record was known to
}

// next reads the next record that is not blank. Its cells are valid until the next call.
func (s *splitter) next() error {
	for {
		if !s.Fill(1) {
			if err := s.Err(); err != nil {
				return err
			}
			return io.EOF
		}
		s.line = s.Line
		n := s.split(s.Rest, false)
		for n < 0 && s.More() {
			n = s.split(s.Rest, false)
		}
		s.ranOut = n < 0
		if s.ranOut {
			if err := s.Err(); err != nil {
				return err
			}
			n = s.split(s.Rest, true)
		}
		if n >= text.MaxRecord {
			s.SkipLine()
			s.cells, s.err = nil, fmt.Errorf("the row is over the limit of %d MiB of text", text.MaxRecord>>20)
			return nil
		}
		s.doubtUntil = 0
		if first := indexFrom(s.Rest[:n], 0, '\n') + 1; first < n && s.quoting == quotingUnknown && s.swallowsRows(s.Rest[:n]) {
			s.doubtUntil = s.line + bytes.Count(s.Rest[:n-1], []byte{'\n'})
			n = s.split(s.Rest[:first], true)
		}
		s.Advance(n)
		if s.used() > 0 && !s.isFiller() {
			return nil
		}
	}
}

// isFiller recognizes a Markdown code fence, and the end-of-file mark of DOS.
func (s *splitter) isFiller() bool {
	return len(s.cells) == 1 && (bytes.HasPrefix(s.cells[0], []byte("```")) || string(s.cells[0]) == "\x1a")
}

// split cuts the first record of b into cells and returns its length, or -1 if b may not hold it all.
func (s *splitter) split(b []byte, last bool) int {
	s.cells, s.err = s.cells[:0], nil
	lineEnd := -1
	for at := 0; ; at++ {
		if s.quoting != quotingBackslash {
			at = s.skipBlanks(b, at)
		}
		if at > lineEnd {
			lineEnd = indexFrom(b, at, '\n')
			if lineEnd == len(b) && !last {
				return -1
			}
		}
		cell, end := s.enclosed(b, at, lineEnd, last)
		switch {
		case end < 0:
			return -1
		case end == 0 && s.quoting == quotingBackslash:
			if end = unescapedEnd(b, at, s.delimiter); end == len(b) && !last {
				return -1
			}
			cell = unescape(b[at:end])
		case end == 0:
			end = indexFrom(b[:lineEnd], at, s.delimiter)
			cell = bytes.TrimSpace(b[at:end])
		}
		if len(s.cells) < table.MaxColumns {
			s.cells = append(s.cells, cell)
		} else {
			s.err = errTooWide
		}
		at = end
		if s.delimiter == spaces {
			end = s.skipBlanks(b, end)
		}
		if end == len(b) || b[end] == '\n' {
			return min(end+1, len(b))
		}
	}
}

func indexFrom(b []byte, at int, c byte) int {
	if i := bytes.IndexByte(b[at:], c); i >= 0 {
		return at + i
	}
	return len(b)
}

func (s *splitter) skipBlanks(b []byte, at int) int {
	for at < len(b) && (b[at] == ' ' || b[at] == '\t' && s.delimiter != '\t') {
		at++
	}
	return at
}

// enclosed reads a cell in quotes, or numbers in brackets, that starts at b[at]. It returns where
// the cell ends, 0 if it is neither, or -1 if b may not hold it all.
func (s *splitter) enclosed(b []byte, at, lineEnd int, last bool) (cell []byte, end int) {
	if at == len(b) || b[at] != '"' && b[at] != '[' {
		return nil, 0
	}
	if s.quoting == quotingNone || s.quoting == quotingBackslash {
		if b[at] == '"' || s.quoting == quotingBackslash {
			return nil, 0
		}
		b, last = b[:lineEnd], true
	}
	closer := at + 1
	if b[at] == '[' {
		for closer < len(b) && inVector[b[closer]] {
			closer++
		}
	} else {
		for closer = indexFrom(b, closer, '"'); closer+1 < len(b) && b[closer+1] == '"'; {
			closer = indexFrom(b, closer+2, '"')
		}
	}
	end = min(closer+1, len(b))
	if s.delimiter != spaces {
		end = s.skipBlanks(b, end)
	}
	if end == len(b) && !last {
		return nil, -1
	}
	closed := closer < len(b) && (end == len(b) || b[end] == s.delimiter || b[end] == '\n')
	switch {
	case closed && b[at] == '"':
		cell = b[at+1 : closer]
		if bytes.IndexByte(cell, '"') >= 0 {
			cell = bytes.ReplaceAll(cell, []byte(`""`), []byte(`"`))
		}
		return cell, end
	case closed && b[closer] == ']':
		return b[at : closer+1], end
	case b[at] == '"' && s.delimiter != '\t' && s.delimiter != spaces: // those files often have no quoting
		s.err = errQuote
	}
	return nil, 0
}

var inVector = func() (set [256]bool) {
	for _, c := range "0123456789.,;+-eE \t\n" {
		set[c] = true
	}
	return set
}()
