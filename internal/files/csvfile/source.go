package csvfile

import (
	"bytes"
	"fmt"
	"io"
	"math"
	"regexp"
	"slices"
	"strings"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/files/text"
)

// Dialect is what the user has said about a file. Anything left empty is detected.
type Dialect struct {
	Delimiter, Decimal, Header, Quoting string
	TextColumns                         []string
}

func (d Dialect) parse() (s syntax, mark marks, err error) {
	switch name := strings.ToLower(d.Delimiter); {
	case name == "tab" || name == `\t`:
		s.delimiter = '\t'
	case name == "space":
		s.delimiter = spaces
	case len(name) == 1 && name != `"` && name != "\n":
		s.delimiter = d.Delimiter[0]
	case name != "":
		return s, 0, fmt.Errorf("--delimiter is %q: use one ASCII character, tab or space", d.Delimiter)
	}
	mark, ok := map[string]marks{"": 0, ".": point, ",": comma}[d.Decimal]
	if !ok {
		return s, 0, fmt.Errorf("--decimal is %q: use . or ,", d.Decimal)
	}
	if d.Header != "" && d.Header != "yes" && d.Header != "no" {
		return s, 0, fmt.Errorf("--header is %q: use yes or no", d.Header)
	}
	s.quoting, err = parseQuoting(d.Quoting)
	return s, mark, err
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
	chosenMark marks

	live         bool // the types are from the rows that a pipe has given so far
	escapesNoted bool

	// For telling a row of totals: whether the last id was a number, and the sum of the first elements.
	numericID bool
	sum       float64
}

// readBytes is how much text is read at a time.
const readBytes = 256 << 10

// Open starts to read a file. Each call of restart returns its decoded text from the start.
func Open(restart func() (io.Reader, error), dialect Dialect, opts table.Options) (table.Source, error) {
	f := &file{opts: opts}
	return f, f.open(restart, dialect)
}

func (f *file) open(restart func() (io.Reader, error), dialect Dialect) (err error) {
	if f.syntax, f.chosenMark, err = dialect.parse(); err != nil {
		return err
	}
	if err := f.start(restart); err != nil {
		return err
	}
	whole := !f.Fill(text.SampleBytes)
	if err := f.Err(); err != nil {
		return err
	}
	if f.delimiter == 0 {
		f.delimiter = sniffDelimiter(f.Rest, whole, f.quoting)
	}
	s := takeSample(f.Rest, whole, f.syntax, sampleRows)
	if err := f.layOut(s, dialect); f.tooEarly(s, err) {
		return text.ErrTooEarly
	} else if err != nil {
		return err
	}
	if len(f.tallies) > 0 {
		if err := f.survey(); err != nil {
			return err
		}
		if err := f.start(restart); err != nil {
			return err
		}
	}
	return f.settle()
}

func (f *file) start(restart func() (io.Reader, error)) error {
	r, err := restart()
	f.Buffer = text.NewBuffer(r, 1, readBytes)
	return err
}

// layOut finds the header and the columns' roles.
func (f *file) layOut(s sample, dialect Dialect) error {
	if len(s.records) == 0 {
		return s.noRows()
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
	f.firstLine = math.MaxInt
	if start == len(s.records) { // a header alone
		if header >= 0 && knownNames(f.header, f.opts) == 0 && width < 2 {
			return fmt.Errorf("%w: the file holds only %.40q", table.ErrNoVector, f.header.cell(0))
		}
		return s.noRows()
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

// noRows refuses to take a file for empty on the word of its start alone.
func (s *sample) noRows() error {
	if s.whole && len(s.records) < sampleRows {
		return nil
	}
	return fmt.Errorf("%w near the start of the file: remove what comes before the table", table.ErrNoVector)
}

func (f *file) giveRoles(rows []record, textColumns []string) (err error) {
	for i, name := range f.header.cells { // pandas' index, moved from the front
		if len(name) == 0 && string(rows[0].cell(i)) == "0" && counts(rows, i) {
			f.Columns[i].Index = true
		}
	}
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
		if f.doubtUntil > 0 {
			return f.doubtError()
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
	if f.live {
		if err := f.revise(); err != nil {
			return index.Row{}, err
		}
	}
	f.noteEscapes()
	row, err := f.Row(f)
	if err == nil && len(row.Vector) > 0 {
		err = f.checkTotals(row.ID, float64(row.Vector[0]))
	}
	if err != nil {
		return row, table.BadRow{Err: err}
	}
	return row, nil
}

var totalsLabel = regexp.MustCompile(`(?i)^((grand |sub)?totals?|sum):?$`)

// checkTotals refuses a spreadsheet's last line. "total" alone proves nothing, being a fine id for a word.
func (f *file) checkTotals(id string, first float64) error {
	label := f.cell(max(f.ID, 0))
	adds := f.sum != 0 && math.Abs(first-f.sum) <= 1e-3*math.Abs(f.sum)
	if (adds || f.numericID) && len(label) > 0 && label[0] > '9' && totalsLabel.Match(label) {
		return fmt.Errorf("%q looks like a row of totals, not a vector", label)
	}
	f.numericID, f.sum = id != "" && id[0] >= '0' && id[0] <= '9', f.sum+first
	return nil
}

func (f *file) Place() string { return text.Place(f.line) }
