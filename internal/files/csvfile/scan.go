package csvfile

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/files/text"
)

// record is one row of cells.
type record struct {
	cells []string
	line  int
	err   error // it spoils this row only
}

// cell returns "" past the end.
func (r *record) cell(i int) string {
	if i < len(r.cells) {
		return r.cells[i]
	}
	return ""
}

// used counts the cells up to the last that is not empty.
func (r *record) used() int {
	n := len(r.cells)
	for n > 0 && r.cells[n-1] == "" {
		n--
	}
	return n
}

var (
	errQuote   = errors.New(`a quote is not closed, or one inside a cell is not doubled: if quotes are plain text here, pass --quoting none`)
	errTooWide = fmt.Errorf("the row is over the limit of %d cells", table.MaxColumns)
)

// scanner cuts text into records. Any record with a quote in it is read by encoding/csv, to which the scanner is
// an io.Reader that gives one line at a time, and no more than a row may take.
type scanner struct {
	record
	lines              *text.Lines
	delimiter, quoting string // a space stands for any run of them
	csv                *csv.Reader

	source           []string // the record's lines
	unread           string   // what encoding/csv has yet to take of the last
	size, delimiters int
}

func newScanner(r io.Reader, delimiter, quoting string) *scanner {
	s := &scanner{lines: text.NewLines(r), delimiter: delimiter, quoting: quoting}
	s.csv = csv.NewReader(s)
	s.csv.Comma, s.csv.FieldsPerRecord, s.csv.ReuseRecord = rune(delimiter[0]), -1, true
	s.csv.TrimLeadingSpace = delimiter != "\t" // where it would drop empty cells
	return s
}

// next reads the next record that is not blank. Its cells are valid until the next call.
func (s *scanner) next() error {
	for {
		s.record = record{cells: s.cells[:0], line: s.lines.Number + 1}
		s.source, s.size, s.delimiters = s.source[:0], 0, 0
		err := s.split()
		if err == nil && len(s.cells) > table.MaxColumns {
			err = errTooWide
		}
		switch {
		case err != nil && len(s.source) > 1: // where the next row starts is unknown
			return fmt.Errorf("%s: %w", text.Place(s.line), err)
		case errors.Is(err, errQuote) || errors.Is(err, errTooWide) || errors.Is(err, text.ErrTooLong):
			s.cells, s.err = nil, err
			return nil
		case err != nil || s.used() > 0:
			return err
		}
	}
}

// addLine makes the next line part of the record.
func (s *scanner) addLine() error {
	line, err := s.lines.Next()
	if errors.Is(err, io.EOF) {
		return err
	}
	s.unread = string(line)
	s.source = append(s.source, s.unread)
	s.size += len(line)
	s.delimiters += strings.Count(s.unread, s.delimiter)
	switch {
	case err != nil:
		return err
	case s.size > text.MaxRecord:
		return fmt.Errorf("%w, or %w", text.ErrTooLong, errQuote)
	case s.delimiters > table.MaxColumns+index.MaxFieldBytes: // more than can be inside quotes
		return errTooWide
	}
	return nil
}

func (s *scanner) Read(p []byte) (int, error) {
	if s.unread == "" {
		if err := s.addLine(); err != nil {
			return 0, err
		}
	}
	n := copy(p, s.unread)
	s.unread = s.unread[n:]
	return n, nil
}

func (s *scanner) split() error {
	if err := s.addLine(); err != nil {
		return err
	}
	switch {
	case s.quoting == "backslash":
		return s.splitEscaped()
	case s.quoting != "none" && strings.Contains(s.unread, `"`):
		return s.splitQuoted()
	}
	for cell := range strings.SplitSeq(s.source[0], s.delimiter) {
		if cell = strings.TrimSpace(cell); cell != "" || s.delimiter != " " {
			s.cells = append(s.cells, cell)
		}
	}
	return nil
}

// padded matches a quoted cell and the spaces after it, which encoding/csv does not take.
var padded = regexp.MustCompile(`("(?:[^"]|"")*") *`)

func (s *scanner) splitQuoted() error {
	cells, err := s.csv.Read()
	if len(s.source) == 1 && (errors.Is(err, csv.ErrBareQuote) || errors.Is(err, csv.ErrQuote) && s.delimiter != " ") {
		// A quote inside an unquoted cell, as in 5" nail, is plain text. To allow that in every row would let an open quote pass too.
		s.csv.LazyQuotes = errors.Is(err, csv.ErrBareQuote)
		if !s.csv.LazyQuotes {
			s.source[0] = padded.ReplaceAllString(s.source[0], "$1")
		}
		s.unread = s.source[0]
		if cells, err = s.csv.Read(); len(s.source) > 1 {
			err = csv.ErrQuote
		}
		s.csv.LazyQuotes = false
	}
	if errors.Is(err, csv.ErrBareQuote) || errors.Is(err, csv.ErrQuote) {
		return errQuote
	} else if err != nil {
		return err
	}
	first, _ := s.csv.FieldPos(0)
	for i, cell := range cells {
		if line, col := s.csv.FieldPos(i); !strings.HasPrefix(s.source[line-first][col-1:], `"`) {
			cell = strings.TrimSpace(cell)
		} else if s.quoting == "" && s.holdsRows(cell, len(cells)) {
			return errors.New("a quote opens here, and the lines up to the next look like rows of their own: " +
				"if they are, pass --quoting none, or --quoting backslash for Postgres's COPY; if not, --quoting csv")
		}
		s.cells = append(s.cells, cell)
	}
	return nil
}

// holdsRows reports whether a quoted cell could be what lies between two stray quotes in one column: it has a row's
// worth of delimiters for each line end, and a vector among the pieces.
func (s *scanner) holdsRows(cell string, width int) bool {
	ends := strings.Count(cell, "\n")
	if ends == 0 || strings.Count(cell, s.delimiter) != ends*(width-1) || isVector(cell, 0) {
		return false
	}
	return holdsVector(strings.Split(strings.ReplaceAll(cell, "\n", s.delimiter), s.delimiter), 0)
}

// splitEscaped undoes the escapes that Postgres and MySQL write. Neither writes octal or hexadecimal ones.
func (s *scanner) splitEscaped() error {
	var cell []byte
	for escaped := false; s.unread != ""; {
		c := s.unread[0]
		s.unread = s.unread[1:]
		switch control := strings.IndexByte("bfnrtv0", c); {
		case !escaped && c == s.delimiter[0]:
			s.cells, cell = append(s.cells, string(cell)), cell[:0]
		case !escaped && (c == '\\' || c == '\n'), escaped && c == 'N': // \N is null
		case escaped && control >= 0:
			cell = append(cell, "\b\f\n\r\t\v\x00"[control])
		default:
			cell = append(cell, c)
		}
		if escaped && c == '\n' {
			if err := s.addLine(); err != nil && !errors.Is(err, io.EOF) {
				return err
			}
		}
		escaped = !escaped && c == '\\'
	}
	s.cells = append(s.cells, string(cell))
	return nil
}
