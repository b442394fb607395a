package csvfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"

	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/files/text"
)

// example is a cell to show in a message.
type example struct {
	line int
	cell string
}

func (e *example) keepFirst(line int, cell []byte) {
	if e.line == 0 {
		*e = example{line, string(cell[:min(len(cell), 80)])}
	}
}

// tally is what a field's column, or all of the vector's, has been seen to hold.
type tally struct {
	name   string
	counts [table.Other]int
	first  [table.Other]example
	// Numbers that can be read with only a point, with only a comma, and with either to different effect.
	only      [either + 1]example
	ambiguous example
	hasComma  bool

	kind table.Kind // once settled
	mark marks
}

func (t *tally) add(line int, cell []byte) {
	if t.counts[table.Text] > sampleRows && t.counts[table.Text] > t.numbers() {
		return // plainly text
	}
	kind, m := kindOf(bytes.TrimSpace(cell))
	t.counts[kind]++
	if len(cell) > 0 {
		t.first[kind].keepFirst(line, cell)
	}
	t.hasComma = t.hasComma || m != 0 && bytes.IndexByte(cell, ',') >= 0
	switch {
	case m == point || m == comma:
		t.only[m].keepFirst(line, cell)
	case m == either && bytes.ContainsAny(cell, ".,"):
		t.ambiguous.keepFirst(line, cell)
	}
}

func (t *tally) numbers() int { return t.counts[table.Int] + t.counts[table.Float] }

// evidence returns the decimal mark that the column must have, if any. Points alone prove no comma,
// since "192.168.100.200" is no number.
func (t *tally) evidence() marks {
	switch usesPoint, usesComma := t.only[point].line > 0, t.only[comma].line > 0; {
	case t.counts[table.Text] > t.numbers() || usesPoint == usesComma:
		return 0
	case usesPoint:
		return point
	case t.hasComma:
		return comma
	}
	return 0
}

// survey reads the whole file for the types of its fields: a column is numbers only if it is
// numbers to the last row, or "12345" and "01234" would not be postcodes alike.
func (f *file) survey() error {
	for {
		err := f.advance()
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case errors.As(err, &table.BadRow{}):
			continue
		case err != nil:
			return err
		}
		if !f.seemsGood() {
			continue
		}
		for _, field := range f.Fields {
			if t := f.tallies[field.Col]; t != nil {
				t.add(f.line, f.cell(field.Col))
			}
		}
	}
}

// seemsGood keeps rows of units or totals, which will be refused, from deciding a column's type.
func (f *file) seemsGood() bool {
	if len(f.Vector) == 0 {
		return false
	}
	cell := f.cell(f.Vector[0])
	if len(f.Vector) > 1 {
		return isNumber(bytes.TrimSpace(cell))
	}
	return bytes.ContainsAny(cell, "0123456789")
}

// settle decides each column's type and decimal mark.
func (f *file) settle() error {
	all := []*tally{&f.elements}
	for _, field := range f.Fields {
		if t := f.tallies[field.Col]; t != nil {
			all = append(all, t)
		}
	}
	var seen marks
	for _, t := range all {
		seen |= t.evidence()
	}
	for _, t := range all {
		if t != &f.elements {
			f.settleKind(t)
			if !t.kind.Numeric() {
				continue
			}
		}
		if err := f.settleMark(t, seen); err != nil {
			return err
		}
		// The other mark shows that this is not a column of numbers after all.
		if odd := t.only[either&^t.mark]; odd.line > 0 && t != &f.elements {
			t.kind = table.Text
			f.noteText(t, odd, fmt.Sprintf("a number with %q as its decimal mark", t.mark.char()))
		}
	}
	return nil
}

// Text that the user may expect to filter by size.
var (
	amount    = regexp.MustCompile(`^-?(\p{Sc} ?[\d.,]+|[\d.,]+ ?(\p{Sc}|%)|[\d.,]+ \pL{1,3})$`)
	localDate = regexp.MustCompile(`^(\d\d?[-./ ](\d\d?|\pL{3})[-./ ]\d{4}|\d{4}/\d\d?/\d\d?)\b`)
)

func (f *file) settleKind(t *tally) {
	if t.counts[table.Float] > 0 {
		t.counts[table.Float], t.counts[table.Int] = t.numbers(), 0
	}
	t.kind = table.Text
	for kind := table.Bool; kind <= table.Texts; kind++ {
		if t.counts[kind] > 0 && t.counts[kind] >= t.counts[t.kind] {
			t.kind = kind
		}
	}
	switch sample := t.first[table.Text]; {
	case t.kind != table.Text:
	case amount.MatchString(sample.cell):
		f.noteText(t, sample, "a plain number")
	case localDate.MatchString(sample.cell):
		f.noteText(t, sample, "an ISO 8601 time")
	}
	for kind := table.Bool; kind <= table.Texts; kind++ {
		if kind != t.kind && t.counts[kind] > 0 && t.kind != table.Text {
			t.kind = table.Text
			f.noteText(t, t.first[kind], "of the same type as the rest")
		}
	}
}

func (f *file) noteText(t *tally, odd example, want string) {
	f.opts.Note("column %.64q is loaded as text, because %q on %s is not %s", t.name, odd.cell, text.Place(odd.line), want)
}

func (f *file) settleMark(t *tally, seen marks) error {
	switch {
	case f.chosenMark != 0:
		t.mark = f.chosenMark
	case t.evidence() != 0:
		t.mark = t.evidence()
		if t.mark == comma && f.delimiter == ',' {
			f.opts.Note("%q on %s is read with a decimal comma (--text-column keeps a column as text)", t.only[comma].cell, text.Place(t.only[comma].line))
		}
	case t == &f.elements && t.ambiguous.line == 0: // nothing to go by yet
	case seen == point || seen == comma:
		t.mark = seen
	case t.ambiguous.line == 0 || f.delimiter == ',' || !t.hasComma && f.delimiter != ';':
		t.mark = point
	case !t.hasComma && seen == 0:
		t.mark = point
		f.opts.Note("%q on %s is read with a decimal point (--decimal , makes the point separate thousands)", t.ambiguous.cell, text.Place(t.ambiguous.line))
	default:
		return fmt.Errorf("%s: %q %w", text.Place(t.ambiguous.line), t.ambiguous.cell, errDecimal)
	}
	return nil
}

var errDecimal = errors.New("could have a decimal mark or a thousands separator: give the decimal mark with --decimal . or --decimal ,")
