package csvfile

import (
	"bytes"
	"fmt"

	"github.com/cairn-search/cairn/internal/files/text"
)

// quoting is how a file keeps delimiters and line ends inside a cell.
type quoting uint8

const (
	quotingUnknown quoting = iota // as quotingCSV, but it stops where that could swallow rows
	quotingCSV
	quotingNone
	quotingBackslash // as Postgres's COPY and MySQL write text
)

func parseQuoting(name string) (quoting, error) {
	q, ok := map[string]quoting{"": quotingUnknown, "csv": quotingCSV, "none": quotingNone, "backslash": quotingBackslash}[name]
	if !ok {
		return 0, fmt.Errorf("--quoting is %q: use csv, none or backslash", name)
	}
	return q, nil
}

// swallowsRows reports whether the record just split from b, which has several lines, could be several rows.
// That is so if its first line and its last are each as wide as it is, and have a vector in the same columns.
func (s *splitter) swallowsRows(b []byte) bool {
	for _, cell := range s.cells {
		// NumPy wraps a vector that it prints. A quote around that leaves no doubt.
		if bytes.IndexByte(cell, '\n') >= 0 && isVector(cell, 0) && bytes.Contains(b, append([]byte{'"'}, cell...)) {
			return false
		}
	}
	alone := func(line []byte) record {
		one := splitter{syntax: syntax{delimiter: s.delimiter, quoting: quotingCSV}}
		one.split(line, true)
		return one.record
	}
	b = bytes.TrimSuffix(b, []byte{'\n'})
	first, last := alone(b[:bytes.IndexByte(b, '\n')]), alone(b[bytes.LastIndexByte(b, '\n')+1:])
	if len(first.cells) != len(last.cells) || len(first.cells) < len(s.cells) {
		return false
	}
	numbers := 0
	for i, cell := range first.cells {
		if isVector(cell, 0) && isVector(last.cells[i], 0) {
			return true
		} else if isNumber(cell) && isNumber(last.cells[i]) {
			numbers++
		}
	}
	return numbers >= 2
}

func (r *record) doubtError() error {
	return fmt.Errorf("%s: a quote or bracket opens here and closes on %s, but those lines look like rows of their own: "+
		"if they are, pass --quoting none, or --quoting backslash for Postgres's COPY; if not, --quoting csv",
		text.Place(r.line), text.Place(r.doubtUntil))
}

// noteEscapes points out what may be backslash escapes in a file split by tabs.
func (f *file) noteEscapes() {
	if f.quoting != quotingUnknown || f.delimiter != '\t' || f.escapesNoted {
		return
	}
	for _, cell := range f.cells {
		i := bytes.IndexByte(cell, '\\')
		if string(cell) == null || i >= 0 && i+1 < len(cell) && bytes.IndexByte([]byte(`nrt\`), cell[i+1]) >= 0 {
			f.escapesNoted = true
			f.opts.Note("%s on %s is read as it stands: if the file is from Postgres's COPY or MySQL, pass --quoting backslash",
				cell[i:i+2], text.Place(f.line))
			return
		}
	}
}

const null = `\N`

// unescapedEnd returns where the cell that starts at b[at] ends, in a file with backslash escapes.
func unescapedEnd(b []byte, at int, delimiter byte) int {
	for at < len(b) && b[at] != delimiter && b[at] != '\n' {
		if b[at] == '\\' {
			at++
		}
		at++
	}
	return min(at, len(b))
}

// unescape undoes the escapes that Postgres and MySQL write. Neither writes octal or hexadecimal ones.
func unescape(cell []byte) []byte {
	if string(cell) == null {
		return nil
	}
	if bytes.IndexByte(cell, '\\') < 0 {
		return cell
	}
	out := make([]byte, 0, len(cell))
	for i := 0; i < len(cell); i++ {
		c := cell[i]
		if c == '\\' && i+1 < len(cell) {
			i++
			c = cell[i]
			if j := bytes.IndexByte([]byte("bfnrtv0"), c); j >= 0 {
				c = "\b\f\n\r\t\v\x00"[j]
			}
		}
		out = append(out, c)
	}
	return out
}
