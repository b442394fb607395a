package csvfile

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"unicode/utf8"

	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/files/text"
)

// roundedID matches a long number as a spreadsheet, or a float, shows it.
var roundedID = regexp.MustCompile(`^\d[.,]\d+(E\+\d\d|e\+1[5-9]|e\+[2-9]\d)$`)

func (f *file) AppendID(dst []byte, col int) ([]byte, error) {
	id := f.cell(col)
	switch {
	case len(id) == 0:
		return dst, table.ErrNull
	case !utf8.Valid(id):
		return dst, text.ErrNotUTF8
	case bytes.IndexByte(id, '+') > 0 && roundedID.Match(id):
		return dst, fmt.Errorf("%q has been rounded, as a spreadsheet does to long numbers: save ids as text", id)
	}
	return append(dst, id...), nil
}

func (f *file) AppendFloats(dst []float32, col int) ([]float32, error) {
	cell, mark := bytes.TrimSpace(f.cell(col)), f.elements.mark
	if len(f.Vector) == 1 && numberMarks(cell) == 0 {
		return f.appendVector(dst, cell)
	}
	if mark != comma || bytes.IndexByte(cell, '.') < 0 {
		plain := cell
		if mark == comma {
			plain = bytes.Replace(cell, []byte(","), []byte("."), 1)
		}
		if x, ok := table.ParseFloat(plain); ok {
			return append(dst, x), nil
		}
	}
	switch m := numberMarks(cell); {
	case len(cell) == 0:
		return dst, table.ErrNull
	case m&mark != 0:
	case mark == 0 && (m == point || m == comma):
		mark = m
	case mark == 0 && m == either:
		return dst, fmt.Errorf("is %q, which %w", cell, errDecimal)
	case string(cell) == "...":
		return dst, table.ErrShortened
	default:
		return dst, fmt.Errorf("is %.40q, not a number with %q as its decimal mark", cell, mark.char())
	}
	x, _ := table.ParseFloat(plainNumber(cell, mark)) // its form has been checked
	return append(dst, x), nil
}

// appendVector tries a decimal comma in "[0,5 1,25]" unless the dimension says otherwise.
func (f *file) appendVector(dst []float32, cell []byte) ([]float32, error) {
	v, err := table.AppendVector(dst, cell, ',')
	if f.elements.mark == point || f.opts.Dim > 0 && len(v)-len(dst) != f.opts.Dim && err == nil {
		if other, err := table.AppendVector(nil, cell, '.'); f.elements.mark == point || len(other) == f.opts.Dim {
			return append(dst, other...), err
		}
	}
	return v, err
}

func (f *file) Value(col int) (any, error) {
	cell := f.cell(col)
	if !utf8.Valid(cell) {
		return nil, text.ErrNotUTF8
	}
	t, word := f.tallies[col], bytes.TrimSpace(cell)
	if col == f.Deleted {
		t = &tally{kind: table.Bool}
		if len(word) == 1 {
			t.kind, t.mark = table.Int, point
		}
	}
	switch {
	case len(cell) == 0:
		return nil, nil
	case t == nil || t.kind == table.Text:
		return string(cell), nil
	case isMissing(word):
		return nil, nil
	}
	if v, ok := t.parse(word); ok {
		return v, nil
	}
	return string(cell), nil
}

// parse reads a cell of a column whose type is settled.
func (t *tally) parse(cell []byte) (any, bool) {
	switch t.kind {
	case table.Bool:
		return parseBool(cell)
	case table.Time:
		return parseTime(cell)
	case table.Texts:
		return parseList(cell)
	}
	if numberMarks(cell)&t.mark != 0 {
		cell = plainNumber(cell, t.mark)
	}
	const exactDigits = 15 // a float64 holds any integer this long
	if isWhole(cell) && !isInfinite(cell) && (t.kind == table.Int || len(cell) > exactDigits) {
		return table.Integer(string(cell)), true
	}
	x, err := strconv.ParseFloat(string(cell), 64)
	return x, err == nil || errors.Is(err, strconv.ErrRange)
}
