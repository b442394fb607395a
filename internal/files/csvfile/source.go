// Package csvfile reads delimited text as spreadsheets, pandas and people save it.
package csvfile

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/files/text"
)

// Dialect is what the user has said about a file, as arrowio.Options describes.
type Dialect struct {
	Delimiter, Decimal, Thousands, Header, Quoting string
	TextColumns                                    []string
}

var (
	delimiterNames = map[string]string{"tab": "\t", `\t`: "\t", "space": " "}
	// separators gives the pattern for each value of --thousands.
	separators = map[string]string{",": `,`, ".": `\.`, "'": `['’]`, "space": `\pZ`}
)

func (d Dialect) check() error {
	switch {
	case len(d.Delimiter) > 1 || strings.ContainsAny(d.Delimiter, "\"\r\n\x00") || !utf8.ValidString(d.Delimiter):
		return fmt.Errorf("--delimiter is %q: use one ASCII character, tab or space", d.Delimiter)
	case !slices.Contains([]string{"", ".", ","}, d.Decimal):
		return fmt.Errorf("--decimal is %q: use . or ,", d.Decimal)
	case d.Thousands != "" && (separators[d.Thousands] == "" || d.Thousands == d.Decimal):
		return fmt.Errorf("--thousands is %q: use , or . or ' or space, and not the decimal mark", d.Thousands)
	case !slices.Contains([]string{"", "yes", "no"}, d.Header):
		return fmt.Errorf("--header is %q: use yes or no", d.Header)
	case !slices.Contains([]string{"", "csv", "none", "backslash"}, d.Quoting):
		return fmt.Errorf("--quoting is %q: use csv, none or backslash", d.Quoting)
	}
	return nil
}

func (d Dialect) keepsText(column string) bool {
	return slices.ContainsFunc(d.TextColumns, func(name string) bool { return strings.EqualFold(name, column) })
}

// file is a table.Source, and the table.Record of its current row.
type file struct {
	*scanner
	table.Assembler
	Dialect
	opts   table.Options
	reopen func() (io.Reader, error)

	header             record // without cells if there is none
	firstLine          int
	need               int           // the cells that a row must have
	types              map[int]class // of the fields that may not be text
	mark               class         // withPoint or withComma
	separator, grouped *regexp.Regexp
	lastID             string
}

// Open starts to read a file. Each call of reopen returns its decoded text from the start.
func Open(reopen func() (io.Reader, error), dialect Dialect, opts table.Options) (table.Source, error) {
	dialect.Delimiter = cmp.Or(delimiterNames[strings.ToLower(dialect.Delimiter)], dialect.Delimiter)
	if err := dialect.check(); err != nil {
		return nil, err
	}
	f := &file{Dialect: dialect, opts: opts, reopen: reopen, types: map[int]class{}}
	if separator := separators[f.Thousands]; separator != "" {
		f.separator = regexp.MustCompile(separator)
		f.grouped = regexp.MustCompile(`^-?[1-9]\d{0,2}(` + separator + `\d{3})+([.,]\d+)?$`)
	}
	if f.Delimiter == "" {
		f.Delimiter = f.findDelimiter()
	}
	s, err := f.takeSample(f.Delimiter)
	if err != nil || len(s.records) == 0 {
		return f, err
	}
	rows, err := f.findRows(s)
	if err != nil || len(rows) == 0 {
		return f, err
	}
	if err := f.giveRoles(rows); err != nil {
		return nil, err
	}
	return f, f.findTypes(rows)
}

func (f *file) restart(delimiter string) error {
	r, err := f.reopen()
	f.scanner = newScanner(r, delimiter, f.Quoting)
	return err
}

// findRows finds the header and where the table starts, and returns the sample's sound rows.
func (f *file) findRows(s sample) ([]record, error) {
	top, err := f.findHeader(s)
	if err != nil {
		return nil, err
	}
	rows, width := s.records[top+1:], s.width
	if top >= 0 {
		f.header = s.records[top]
		f.need, width = f.header.used(), len(f.header.cells)
	} else {
		// word2vec's first line, which counts the words and the dimensions, is a title too.
		top = max(0, slices.IndexFunc(rows, func(r record) bool {
			return holdsVector(r.cells, f.opts.Dim) && (r.line > 1 || f.delimiter != " " || len(r.cells) != 2 || r.cells[1] != fmt.Sprint(width-1))
		}))
		rows = rows[top:]
		f.need = s.records[slices.IndexFunc(s.records, func(r record) bool { return len(r.cells) == width })].used()
	}
	if top > 0 {
		f.opts.Note("the table starts on %s, and the lines above it are skipped", text.Place(s.records[top].line))
	}
	f.Columns = make([]table.Column, width)
	switch {
	case f.header.err != nil:
		return nil, fmt.Errorf("%s: %w", text.Place(f.header.line), f.header.err)
	case !utf8.ValidString(strings.Join(f.header.cells, ",")):
		return nil, fmt.Errorf("%s %w", text.Place(f.header.line), text.ErrNotUTF8)
	case len(rows) == 0 && (width > 1 || f.isKnownName(f.header.cell(0))) && errors.Is(f.next(), io.EOF): // a header alone
		return nil, nil
	case len(rows) == 0:
		return nil, fmt.Errorf("%w in or below %.40q: --delimiter and --header say how the table is laid out", table.ErrNoVector, f.header.cell(0))
	}
	f.firstLine = rows[0].line
	for i := range rows {
		f.fit(&rows[i])
	}
	firstErr := rows[0].err
	if rows = slices.DeleteFunc(rows, func(r record) bool { return r.err != nil }); len(rows) == 0 {
		return nil, fmt.Errorf("%s: %w", text.Place(f.firstLine), firstErr)
	}
	return rows, nil
}

func (f *file) giveRoles(rows []record) (err error) {
	for col := range f.Columns {
		f.Columns[col] = f.describe(col, column(rows, col))
	}
	for _, name := range f.TextColumns {
		if !slices.ContainsFunc(f.Columns, func(c table.Column) bool { return strings.EqualFold(c.Name, name) }) {
			return fmt.Errorf("--text-column: there is no column %q; the columns are %s", name, table.Names(f.Columns))
		}
	}
	opts := f.opts
	if f.header.cells == nil {
		if opts, err = nameRoles(f.Columns, rows, opts); err != nil {
			return err
		}
	}
	if f.Roles, err = table.Pick(f.Columns, opts); err != nil {
		return err
	}
	for _, col := range append([]int{f.ID}, f.IDParts...) {
		if col >= 0 && count(column(rows, col), func(id string) bool { return isNumber(id) && strings.HasSuffix(id, ".0") }) == len(rows) {
			f.opts.Note("ids such as %q keep their \".0\": for integer ids, save the column as integers", rows[0].cell(col))
		}
	}
	return nil
}

// fit gives a record an error if it does not have the table's columns.
func (f *file) fit(r *record) {
	if r.err == nil && (len(r.cells) < f.need || r.used() > len(f.Columns)) {
		r.err = fmt.Errorf("the row that starts with %.20q has %d cells between %q, but the table has %d columns "+
			"(a cell that holds the delimiter needs quotes; --delimiter and --quoting say how cells are split)", r.cells[0], len(r.cells), f.delimiter, len(f.Columns))
	}
}

// advance moves to the next row of the table.
func (f *file) advance() error {
	for {
		if err := f.next(); err != nil {
			return err
		}
		if f.line >= f.firstLine && !f.repeatsHeader() {
			f.fit(&f.record)
			return nil
		}
	}
}

// repeatsHeader finds where files were joined. A short header of numbers could be a row as well.
func (f *file) repeatsHeader() bool {
	if len(f.cells) == 0 || len(f.cells) != len(f.header.cells) {
		return false
	}
	f.cells[0] = strings.TrimPrefix(f.cells[0], "\ufeff")
	return slices.Equal(f.cells, f.header.cells) && (len(f.cells) >= 8 || count(f.cells, isNumber) < len(f.cells))
}

var totalsLabel = regexp.MustCompile(`(?i)^((grand )?totals?|sum):?$`)

func (f *file) Next() (index.Row, error) {
	err := f.advance()
	if errors.Is(err, io.EOF) && totalsLabel.MatchString(f.lastID) {
		f.opts.Note("the last row, %q, is loaded like any other: if it holds totals, delete it", f.lastID)
	}
	if err != nil {
		return index.Row{}, err
	}
	if f.err != nil {
		return index.Row{}, table.BadRow{Err: f.err}
	}
	row, err := f.Row(f)
	if err != nil {
		return row, table.BadRow{Err: err}
	}
	f.lastID = f.cell(max(f.ID, 0))
	if f.Patches && slices.Contains(slices.Collect(maps.Values(row.Fields)), nil) {
		f.opts.Note("in a patch, a cell with no value removes its field from the row")
	}
	return row, nil
}

func (f *file) Place() string { return text.Place(f.line) }
