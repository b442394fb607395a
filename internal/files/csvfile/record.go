package csvfile

import (
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/files/text"
)

var (
	// roundedID matches a long number as a spreadsheet, or a float, shows it.
	roundedID = regexp.MustCompile(`^\d[.,]\d+(E\+\d\d|e\+1[5-9]|e\+[2-9]\d)$`)
	escape    = regexp.MustCompile(`^\\N$|\\[nrt\\]`)
)

func (f *file) AppendID(dst []byte, col int) ([]byte, error) {
	id := f.cell(col)
	switch {
	case id == "":
		return dst, table.ErrNull
	case !utf8.ValidString(id):
		return dst, text.ErrNotUTF8
	case strings.Contains(id, "+") && roundedID.MatchString(id):
		return dst, fmt.Errorf("%q has been rounded, as a spreadsheet does to long numbers: save ids as text", id)
	}
	return append(dst, id...), nil
}

func (f *file) AppendFloats(dst []float32, col int) ([]float32, error) {
	cell := f.cell(col)
	if strings.TrimSpace(cell) == "" {
		return dst, table.ErrNull
	} else if len(f.Vector) == 1 && (f.opts.Dim > 1 || !isNumber(cell)) {
		return table.AppendVector(dst, []byte(cell))
	}
	if f.mark == withPoint {
		if x, ok := table.ParseFloat([]byte(cell)); ok {
			return append(dst, x), nil
		}
	}
	number := f.plainNumber(strings.TrimSpace(cell))
	x, ok := table.ParseFloat([]byte(strings.Replace(number, ",", ".", 1)))
	switch {
	case ok && (f.mark == withPoint && !strings.Contains(number, ",") || f.mark == withComma && !strings.Contains(number, ".")):
		return append(dst, x), nil
	case number == "...":
		return dst, table.ErrShortened
	}
	return dst, fmt.Errorf("is %.40q, not a number like the others (--decimal and --thousands say how numbers are written)", cell)
}

func (f *file) Value(col int) (any, error) {
	cell := f.cell(col)
	if !utf8.ValidString(cell) {
		return nil, text.ErrNotUTF8
	}
	if f.Quoting == "" && f.delimiter == "\t" && strings.Contains(cell, `\`) && escape.MatchString(cell) {
		f.opts.Note("backslashes are read as they stand: if the file is from Postgres's COPY or MySQL, pass --quoting backslash")
	}
	want, typed := f.types[col]
	if cell != "" && (want == word || !typed && !table.MarksKind(f.Columns[col].Name)) {
		return strings.Clone(cell), nil // so that the row does not keep its whole line
	}
	v, _ := f.parse(cell)
	if v == nil && f.Patches && strings.HasPrefix(cell, "#") {
		return nil, fmt.Errorf("is the spreadsheet error %s: to remove the field, empty the cell", cell)
	}
	const exact = 1e15 // a float64 holds any smaller integer
	if n, ok := v.(int64); ok && want == float && -exact < n && n < exact {
		return float64(n), nil
	}
	return v, nil
}
