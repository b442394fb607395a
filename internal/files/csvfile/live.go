package csvfile

import (
	"io"
	"math"
	"strconv"

	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/files/text"
)

// OpenLive starts to read a pipe that is still open, from the lines that it has given so far.
// If those do not show the layout, the error is text.ErrTooEarly.
func OpenLive(start *text.Start, dialect Dialect, opts table.Options) (table.Source, error) {
	f := &file{opts: opts, live: true}
	if err := f.open(func() (io.Reader, error) { return start.Lines(), nil }, dialect); err != nil {
		return nil, err
	}
	f.Buffer = text.NewBuffer(start.All(), 1, readBytes)
	return f, nil
}

// tooEarly reports whether more rows could change what layOut made of a sample, or mend its error.
func (f *file) tooEarly(s sample, err error) bool {
	switch {
	case !f.live || len(s.records) >= sampleRows:
		return false
	case len(s.records) == 1 && isCounting(s.records[0]):
		return true
	}
	return f.firstLine == 0 || f.firstLine == math.MaxInt || err != nil && s.records[len(s.records)-1].err != nil
}

// isCounting reports whether a record's numbers are 0, 1, 2 and so on, as in a header that pandas wrote.
func isCounting(r record) bool {
	next := 0
	for _, cell := range r.cells {
		if isNumber(cell) {
			if string(cell) != strconv.Itoa(next) {
				return false
			}
			next++
		}
	}
	return next > 2
}

// revise settles the columns' types again, if the current row has a cell unlike any before it.
func (f *file) revise() error {
	if !f.seemsGood() {
		return nil
	}
	for _, field := range f.Fields {
		t := f.tallies[field.Col]
		if t == nil {
			continue
		}
		before := *t
		t.add(f.line, f.cell(field.Col))
		if t.first == before.first && t.only == before.only && t.ambiguous == before.ambiguous && t.hasComma == before.hasComma {
			continue
		}
		if err := f.settle(); err != nil {
			return err
		}
		if before.kind != table.Text && t.kind == table.Text {
			f.opts.Note("column %.64q is text from %s on, but was not in the rows before it: load them again with --text-column",
				t.name, text.Place(f.line))
		} else if t.kind.Numeric() && before.ambiguous.line > 0 && t.mark != before.mark {
			f.opts.Note("%s shows that %q on %s was read with the wrong decimal mark: load it again with --decimal",
				text.Place(f.line), t.ambiguous.cell, text.Place(t.ambiguous.line))
		}
	}
	return nil
}
