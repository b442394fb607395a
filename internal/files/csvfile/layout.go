package csvfile

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/files/text"
)

// The layout is worked out from this many records, or from fewer if they are long.
const sampleRows, sampleBytes = 200, 128 << 10

// sample is the start of a file, split by one delimiter.
type sample struct {
	records        []record
	width, fitting int // the usual number of cells, and how many records have it
}

func (f *file) takeSample(delimiter string) (s sample, err error) {
	if err := f.restart(delimiter); err != nil {
		return s, err
	}
	counts := map[int]int{}
	for size := 0; len(s.records) < sampleRows && (size < sampleBytes || len(s.records) < 8); size += f.size {
		if err := f.next(); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return s, err
		}
		if f.line == 1 && sepLine.MatchString(strings.Join(f.source, "")) {
			continue
		}
		s.records = append(s.records, record{slices.Clone(f.cells), f.line, f.err})
		// Titles are narrow, and in a short file may outnumber the rows.
		width := len(f.cells)
		counts[width]++
		if counts[width]*min(width, 4) >= s.fitting*min(s.width, 4) {
			s.width, s.fitting = width, counts[width]
		}
	}
	return s, nil
}

// sepLine is how Excel names the delimiter.
var sepLine = regexp.MustCompile(`^"?(?i:sep)=([\t !#-~])"?\n`)

// findDelimiter returns the delimiter that splits the most records evenly. One that gives a header with a known name outranks the others.
func (f *file) findDelimiter() string {
	if f.restart(",") == nil && f.addLine() == nil {
		if named := sepLine.FindStringSubmatch(f.unread); named != nil {
			return named[1]
		}
	}
	best, most := ",", 0
	for _, delimiter := range []string{"\t", ";", "|", ",", " "} { // on a tie the comma loses, since it may be a decimal mark
		s, _ := f.takeSample(delimiter) // an error that matters comes again
		isNumbers := func(r record) bool {
			return len(r.cells) == s.width && 2*count(r.cells, isNumber) >= s.width && !strings.HasSuffix(r.cell(r.used()-1), "]")
		}
		isHeader := func(r record) bool { return r.used() > 1 && slices.ContainsFunc(r.cells, f.isKnownName) }
		score := s.fitting
		switch {
		case delimiter != " " && slices.ContainsFunc(s.records, isHeader):
			score += sampleRows
		case s.width < 2, delimiter == " " && !slices.ContainsFunc(s.records, isNumbers): // spaces are in any text
			continue
		case s.fitting == 1 && len(s.records) > 2: // only a title splits
			continue
		}
		if score > most {
			best, most = delimiter, score
		}
	}
	return best
}

func count(cells []string, test func(string) bool) (n int) {
	for _, cell := range cells {
		if test(cell) {
			n++
		}
	}
	return n
}

func holdsVector(cells []string, dim int) bool {
	numbers := count(cells, isNumber)
	return numbers >= 2 || numbers == 1 && dim == 1 || slices.ContainsFunc(cells, func(cell string) bool { return isVector(cell, dim) })
}

// isKnownName reports whether a cell names a column that has a role.
func (f *file) isKnownName(name string) bool {
	first, _, _ := strings.Cut(f.opts.VectorColumn, "..")
	return name != "" && len(name) < 100 && (f.opts.MayBeID(name) || table.IsVectorName(name) || table.MarksKind(name) || strings.EqualFold(name, first))
}

// findHeader returns the number of the record that names the columns, or -1. Of the records above the first vector,
// it is the fullest, and one with a known name outranks the others. Titles fill at most half of a row.
func (f *file) findHeader(s sample) (int, error) {
	if f.Header == "no" {
		return -1, nil
	}
	data := slices.IndexFunc(s.records, func(r record) bool { return len(r.cells) == s.width && holdsVector(r.cells, f.opts.Dim) })
	if data < 0 { // as in a file of deletes or patches
		return max(0, slices.IndexFunc(s.records, func(r record) bool {
			return r.used() >= min(2, s.width) && slices.ContainsFunc(r.cells, f.isKnownName)
		})), nil
	}
	header, best := -1, s.width/2
	for i, r := range s.records[:data] {
		score := count(r.cells, func(cell string) bool { return cell != "" })
		if slices.ContainsFunc(r.cells, f.isKnownName) && len(r.cells) >= min(2, s.width) {
			score += s.width
		} else if holdsVector(r.cells, f.opts.Dim) {
			continue
		}
		if score > best {
			header, best = i, score
		}
	}
	if best > s.width {
		return header, nil
	}
	numbered, err := f.isNumberedHeader(s.records[data], s.records[data+1:])
	if numbered || header < 0 && f.Header == "yes" {
		return data, nil
	} else if header >= 0 {
		return header, nil
	}
	return -1, err
}

// isNumberedHeader reports whether a record with numbers in it is a header all the same, as when pandas names columns 0, 1, 2.
func (f *file) isNumberedHeader(r record, below []record) (bool, error) {
	var numbers []string
	fractions := false
	for col, cell := range r.cells {
		if isNumber(cell) {
			numbers = append(numbers, cell)
			fractions = fractions || slices.ContainsFunc(below, func(r record) bool { return strings.ContainsAny(r.cell(col), ".,") })
		} else if f.isKnownName(cell) && len(below) > 0 && (isNumber(below[0].cell(col)) || isVector(below[0].cell(col), f.opts.Dim)) {
			return true, nil
		}
	}
	fromZero := countsFrom(numbers, 0)
	switch {
	case !fromZero && !countsFrom(numbers, 1), count(r.cells, func(cell string) bool { return isVector(cell, f.opts.Dim) }) > 0:
		return false, nil
	case f.Header == "yes", r.cells[0] == "", slices.ContainsFunc(r.cells, f.isKnownName),
		len(numbers) >= 8 && len(below) > 0, fromZero && fractions && len(numbers) > 2:
		return true, nil
	case len(below) == 0 || !fromZero:
		return false, nil
	}
	return false, fmt.Errorf("%s could be a vector, or the names that pandas gives to columns: say which with --header no or --header yes",
		text.Place(r.line))
}

// countsFrom reports whether there are several cells, which go up by one from first.
func countsFrom(cells []string, first int) bool {
	for i, cell := range cells {
		if cell != strconv.Itoa(first+i) {
			return false
		}
	}
	return len(cells) > 1
}

func column(rows []record, col int) (cells []string) {
	for _, r := range rows {
		cells = append(cells, r.cell(col))
	}
	return cells
}

// describe names a column, and judges it by most of its cells in the sample, well enough to find the id and the vector.
func (f *file) describe(col int, cells []string) table.Column {
	name := strings.TrimSpace(f.header.cell(col))
	if col == 0 && f.header.cells != nil {
		// NumPy's savetxt writes the "# ". The other is what pandas calls its own index when it reads it back.
		name = cmp.Or(strings.TrimPrefix(name, "# "), "Unnamed: 0")
	}
	c := table.Column{Name: cmp.Or(name, "column"+strconv.Itoa(col+1)), Kind: table.Text}
	c.Index = name == "Unnamed: 0" || strings.HasPrefix(name, "Unnamed: 0.") || name == "" && f.header.cells != nil && countsFrom(cells, 0)
	cells = slices.DeleteFunc(cells, func(cell string) bool { return isMissing(cell) || cell == "[]" })
	c.Index = c.Index || f.opts.Patches && name == "" && len(cells) == 0 // a spare delimiter is no field to remove
	vectors, numbers := count(cells, func(cell string) bool { return isVector(cell, f.opts.Dim) }), count(cells, isNumber)
	switch {
	case f.keepsText(c.Name), len(cells) == 0 && !c.Index: // later rows may fill an empty one
	case vectors > 0 && 2*vectors >= len(cells):
		c.Kind, c.Type = table.Numbers, "lists of numbers"
	case 2*numbers >= len(cells) && strings.ContainsAny(strings.Join(cells, ""), ".,eE"):
		c.Kind = table.Float
	case 2*numbers >= len(cells):
		c.Kind = table.Int
	}
	return c
}

// nameRoles chooses the id and the vector of a file without a header: a list or the longest run of
// numbers, and a first column that is not part of it.
func nameRoles(cols []table.Column, rows []record, opts table.Options) (table.Options, error) {
	ids := column(rows, 0)
	idFirst := cols[0].Kind == table.Text || cols[0].Kind == table.Int
	distinct := len(slices.Compact(slices.Sorted(slices.Values(ids)))) == len(ids)
	if opts.VectorColumn == "" && !slices.ContainsFunc(cols, func(c table.Column) bool { return c.Kind == table.Numbers }) {
		run := table.LongestRun(cols, opts.IDColumn)
		if len(run) == 0 {
			return opts, nil
		}
		fractions := slices.ContainsFunc(run, func(col int) bool { return cols[col].Kind == table.Float })
		first, _ := strconv.Atoi(ids[0])
		// One number too many may be the wrong dimension, so it is an id only if it differs from the others in kind.
		oneTooMany := opts.Dim > 0 && len(run) == opts.Dim+1 || opts.Dim == 0 && fractions && len(ids) > 1 && distinct
		if run[0] == 0 && idFirst && oneTooMany && (fractions || countsFrom(ids, first)) {
			run = run[1:]
		}
		opts.VectorColumn = cols[run[0]].Name + ".." + cols[run[len(run)-1]].Name
	}
	if first, _, _ := strings.Cut(opts.VectorColumn, ".."); !idFirst || first == cols[0].Name || opts.IDColumn != "" || opts.VectorsOnly {
		return opts, nil
	}
	if !distinct {
		return opts, fmt.Errorf("the file has no header, and its first column has repeats, so it may not be ids: "+
			"say which with --id-column %s or --id-column %s", cols[0].Name, table.NoColumn)
	}
	opts.IDColumn = cols[0].Name
	opts.Note("the file has no header, so ids come from its first column (--id-column %s numbers the rows instead)", table.NoColumn)
	return opts, nil
}
