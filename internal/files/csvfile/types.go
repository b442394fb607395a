package csvfile

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/files/text"
)

// columnStats is what a field's column, or all of the vector's, has been seen to hold.
type columnStats struct {
	counts [classes]int
	first  [classes]string // a cell of each class with its place, for messages
	// sure is set for a decimal mark once it has been seen where it cannot separate thousands.
	sure   [classes]bool
	amount bool // the first word is a number with separators or a unit, or a local date
}

var (
	thousandsForm = regexp.MustCompile(`^[-−]?[1-9]\d{0,2}[.,]\d{3}$`)
	amountForm    = regexp.MustCompile(`^[-−]?\p{Sc}? ?\pN[\pN\pZ.,．'’/]*(\p{Sc}|%| \pL{1,3})?$`)
)

func (f *file) observe(t *columnStats, r *record, col int) {
	cell := r.cell(col)
	_, c := f.parse(cell)
	t.counts[c]++
	if t.counts[c] == 1 {
		t.first[c] = fmt.Sprintf("%.80q on %s", cell, text.Place(r.line))
		t.amount = t.amount || c == word && amountForm.MatchString(cell) && strings.Trim(cell, "0123456789") != ""
	}
	t.sure[c] = t.sure[c] || (c == withPoint || c == withComma) && !thousandsForm.MatchString(cell)
}

// findTypes reads the whole file for the types of its fields: a column is numbers only if it is
// numbers to the last row, or "12345" and "01234" would not be postcodes alike.
func (f *file) findTypes(sample []record) error {
	var elements columnStats
	for _, col := range f.Vector {
		for i := 0; i < len(sample) && f.Columns[col].Kind.Numeric(); i++ {
			f.observe(&elements, &sample[i], col)
		}
	}
	fields := slices.DeleteFunc(slices.Clone(f.Fields), func(field table.Field) bool { return f.keepsText(f.Columns[field.Col].Name) })
	stats := make([]columnStats, len(fields))
	err := f.restart(f.delimiter)
	for err == nil && len(fields) > 0 {
		if err = f.advance(); err == nil && f.err == nil && f.hasFields() {
			for i, field := range fields {
				f.observe(&stats[i], &f.record, field.Col)
			}
		}
	}
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	if f.mark, err = f.findMark(&elements, stats); err != nil {
		return err
	}
	for i, field := range fields {
		f.types[field.Col] = f.typeOf(field.Name, &stats[i])
	}
	return f.restart(f.delimiter)
}

// hasFields is false for a delete, and for a row that will be refused for want of a vector or an id, such as one of units.
func (f *file) hasFields() bool {
	if len(f.Vector) > 0 && strings.ContainsAny(f.cell(f.Vector[0]), "0123456789") {
		return true
	}
	return f.Kind(f) == index.Patch && f.cell(f.ID) != ""
}

// findMark returns the file's decimal mark. The vector's columns decide, or else the fields that are all numbers.
// Among commas, a field such as "101,102" is no sign of a decimal comma.
func (f *file) findMark(elements *columnStats, fields []columnStats) (class, error) {
	if f.Decimal == "," || f.Decimal == "" && f.Thousands == "." {
		return withComma, nil
	} else if f.Decimal == "." || f.Thousands == "," {
		return withPoint, nil
	}
	all := *elements
	if !all.sure[withPoint] && !all.sure[withComma] && f.delimiter != "," {
		for _, t := range fields {
			for _, mark := range []class{withPoint, withComma} {
				if t.counts[word] == 0 {
					all.sure[mark], all.first[mark] = all.sure[mark] || t.sure[mark], cmp.Or(all.first[mark], t.first[mark])
				}
			}
		}
	}
	switch point, comma := all.sure[withPoint], all.sure[withComma]; {
	case comma && (!point || elements.counts[withComma] > elements.counts[withPoint]):
		if f.delimiter != ";" {
			f.opts.Note("%s is read with a decimal comma (--decimal gives the mark)", all.first[withComma])
		}
		return withComma, nil
	case !point && all.first[withComma] != "":
		return 0, fmt.Errorf("%s could have a decimal mark or a thousands separator: pass --decimal , or --thousands , "+
			"or keep it as text with --decimal .", all.first[withComma])
	case !point && all.first[withPoint] != "" && f.delimiter == ";":
		f.opts.Note("%s is read with a decimal point (--thousands . makes the point separate thousands)", all.first[withPoint])
	}
	return withPoint, nil
}

// typeOf returns the class that all of a column's cells have, or word. It notes a column that may be meant as more than text.
func (f *file) typeOf(name string, t *columnStats) class {
	counts := t.counts
	if fractions := counts[float] + counts[f.mark]; fractions > 0 {
		counts[f.mark], counts[integer] = 0, 0
		counts[float] = fractions + t.counts[integer]
	}
	counts[missing] = 0
	usual := class(slices.Index(counts[:], slices.Max(counts[:])))
	odd := usual
	for c, n := range counts {
		if n > 0 && class(c) != usual && usual != word {
			odd = class(c)
		}
	}
	switch {
	case usual == missing, usual == word && !t.amount:
	case odd == withPoint || odd == withComma || odd == word && t.amount:
		f.opts.Note("column %.64q is loaded as text, because %s is not a plain number or an ISO 8601 time "+
			"(--decimal and --thousands say how numbers are written)", name, t.first[odd])
	case odd != usual:
		f.opts.Note("column %.64q is loaded as text, because %s is not of the same type as the rest", name, cmp.Or(t.first[odd], t.first[f.mark]))
	default:
		return usual
	}
	return word
}
