package csvfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/cairn-search/cairn/arrowio/internal/table"
	"github.com/cairn-search/cairn/arrowio/internal/text"
	"github.com/cairn-search/cairn/index"
)

// Dialect is what the user has said about a file. Anything left empty is detected.
type Dialect struct {
	Delimiter, Decimal, Header string
	TextColumns                []string
}

func (d Dialect) parse() (delimiter byte, mark marks, err error) {
	switch name := strings.ToLower(d.Delimiter); {
	case name == "tab" || name == `\t`:
		delimiter = '\t'
	case name == "space":
		delimiter = spaces
	case len(name) == 1 && name != `"` && name != "\n":
		delimiter = d.Delimiter[0]
	case name != "":
		return 0, 0, fmt.Errorf("--delimiter is %q: use one ASCII character, tab or space", d.Delimiter)
	}
	mark, ok := map[string]marks{"": 0, ".": point, ",": comma}[d.Decimal]
	if !ok {
		return 0, 0, fmt.Errorf("--decimal is %q: use . or ,", d.Decimal)
	}
	if d.Header != "" && d.Header != "yes" && d.Header != "no" {
		return 0, 0, fmt.Errorf("--header is %q: use yes or no", d.Header)
	}
	return delimiter, mark, nil
}

// file is a table.Source, and the table.Record of its current row.
type file struct {
	splitter
	table.Assembler
	opts      table.Options
	header    record // without cells if there is none
	firstLine int
	need      int // the cells that a row must have

	tallies    map[int]*tally // of the fields that may not be text
	elements   tally
	numericIDs bool // so far
}

// Open starts to read a file. Each call of restart returns its decoded text from the start.
func Open(restart func() (io.Reader, error), dialect Dialect, opts table.Options) (table.Source, error) {
	delimiter, mark, err := dialect.parse()
	if err != nil {
		return nil, err
	}
	f := &file{opts: opts}
	if err := f.start(restart); err != nil {
		return nil, err
	}
	whole := !f.Fill(text.SampleBytes)
	if err := f.Err(); err != nil {
		return nil, err
	}
	if f.delimiter = delimiter; delimiter == 0 {
		f.delimiter = sniffDelimiter(f.Rest, whole)
	}
	if err := f.layOut(takeSample(f.Rest, whole, f.delimiter, sampleRows), dialect); err != nil {
		return nil, err
	}
	if len(f.tallies) > 0 {
		if err := f.survey(); err != nil {
			return nil, err
		}
		if err := f.start(restart); err != nil {
			return nil, err
		}
	}
	return f, f.settle(mark)
}

func (f *file) start(restart func() (io.Reader, error)) error {
	r, err := restart()
	f.Buffer = text.NewBuffer(r, 1, 256<<10)
	return err
}

// layOut finds the header and the columns' roles.
func (f *file) layOut(s sample, dialect Dialect) error {
	if len(s.records) == 0 {
		return nil
	}
	if s.width == 0 {
		return fmt.Errorf("%s: %w", text.Place(s.records[0].line), s.records[0].err)
	}
	header, start, err := s.findHeader(dialect.Header, f.opts)
	if err != nil {
		return err
	}
	width, top := s.width, start
	if header >= 0 {
		f.header, top = s.records[header], header
		f.need, width = f.header.used(), len(f.header.cells)
	}
	if title := s.records[0]; top > 1 || top == 1 && !bytes.HasPrefix(title.cell(0), []byte("sep=")) {
		f.opts.Note("the table starts on %s, and the lines above it are skipped", text.Place(s.records[top].line))
	}
	if f.Columns, err = nameColumns(f.header, width); err != nil {
		return err
	}
	if f.firstLine = math.MaxInt; start == len(s.records) { // a header alone
		if header >= 0 && knownNames(f.header, f.opts) == 0 && width < 2 {
			return fmt.Errorf("%w: the file holds only %.40q", table.ErrNoVector, f.header.cell(0))
		}
		return nil
	}
	f.firstLine = s.records[start].line
	if header < 0 {
		f.need = s.records[slices.IndexFunc(s.records, func(r record) bool { return len(r.cells) == width })].used()
	}
	rows := slices.DeleteFunc(slices.Clone(s.records[start:]), func(r record) bool { return f.check(&r) != nil })
	if len(rows) == 0 {
		return fmt.Errorf("%s: %w", text.Place(f.firstLine), f.check(&s.records[start]))
	}
	return f.giveRoles(rows, dialect.TextColumns)
}

func (f *file) giveRoles(rows []record, textColumns []string) (err error) {
	guessKinds(f.Columns, rows, f.opts.Dim)
	asText := map[int]bool{}
	for _, name := range textColumns {
		col := slices.IndexFunc(f.Columns, func(c table.Column) bool { return strings.EqualFold(c.Name, name) })
		if col < 0 {
			return fmt.Errorf("--text-column: there is no column %q; the columns are %s", name, table.Names(f.Columns))
		}
		asText[col], f.Columns[col].Kind = true, table.Text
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
	f.tallies = map[int]*tally{}
	for _, field := range f.Fields {
		if !asText[field.Col] {
			f.tallies[field.Col] = &tally{name: field.Name}
		}
	}
	for _, r := range rows {
		for _, col := range f.Vector {
			f.elements.add(r.line, r.cell(col))
		}
	}
	if f.ID >= 0 && count(column(rows, f.ID), func(id []byte) bool { return isNumber(id) && bytes.HasSuffix(id, []byte(".0")) }) == len(rows) {
		f.opts.Note("ids such as %q keep their \".0\": for integer ids, save the column as integers", rows[0].cell(f.ID))
	}
	return nil
}

func column(rows []record, col int) (cells [][]byte) {
	for _, r := range rows {
		cells = append(cells, r.cell(col))
	}
	return cells
}

func (f *file) check(r *record) error {
	switch {
	case r.err != nil:
		return r.err
	case len(r.cells) < f.need:
		return fmt.Errorf("the row has %d cells, but the table has %d columns", len(r.cells), f.need)
	case r.used() > len(f.Columns):
		return fmt.Errorf("the row has %d cells, but the table has %d columns: a cell with %q in it needs quotes",
			r.used(), len(f.Columns), f.delimiter)
	}
	return nil
}

// advance moves to the next row of the table.
func (f *file) advance() error {
	for {
		if err := f.next(); err != nil {
			return err
		}
		if f.line < f.firstLine || f.repeatsHeader() {
			continue
		}
		if err := f.check(&f.record); err != nil {
			return table.BadRow{Err: err}
		}
		return nil
	}
}

// repeatsHeader finds where files were joined. A short header of numbers could be a row as well.
func (f *file) repeatsHeader() bool {
	if len(f.cells) == 0 || len(f.cells) != len(f.header.cells) {
		return false
	}
	f.cells[0] = bytes.TrimPrefix(f.cells[0], []byte("\ufeff"))
	return slices.EqualFunc(f.cells, f.header.cells, bytes.Equal) && (len(f.cells) >= 8 || count(f.cells, isNumber) < len(f.cells))
}

func (f *file) Next() (index.Row, error) {
	if err := f.advance(); err != nil {
		return index.Row{}, err
	}
	row, err := f.Row(f)
	if err != nil {
		return row, table.BadRow{Err: err}
	}
	return row, nil
}

func (f *file) Place() string { return text.Place(f.line) }

var (
	roundedID = regexp.MustCompile(`^\d[.,]\d+(E\+\d\d|e\+1[5-9]|e\+[2-9]\d)$`)
	totalsID  = regexp.MustCompile(`(?i)^((grand |sub)?totals?|sum|average|mean):?$`)
)

func (f *file) AppendID(dst []byte, col int) ([]byte, error) {
	id := f.cell(col)
	switch {
	case len(id) == 0:
		return dst, table.ErrNull
	case !utf8.Valid(id):
		return dst, text.ErrNotUTF8
	case bytes.IndexByte(id, '+') > 0 && roundedID.Match(id):
		return dst, fmt.Errorf("%q has been rounded, as a spreadsheet does to long numbers: save ids as text", id)
	case f.numericIDs && id[0] > '9' && totalsID.Match(id):
		return dst, fmt.Errorf("%q among numeric ids looks like a row of totals", id)
	}
	f.numericIDs = id[0] >= '0' && id[0] <= '9'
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
