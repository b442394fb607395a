package csvfile

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/files/text"
)

// The layout is worked out from this many records, or cells if those run out first.
const (
	sampleRows  = 200
	sampleCells = 20000
)

// sample is the start of a file, split by one delimiter.
type sample struct {
	delimiter byte
	whole     bool // the file has no more than was split
	records   []record
	width     int // the usual number of cells
	fitting   int // the records that have it
}

// takeSample splits head, which is all of the file if whole is set.
func takeSample(head []byte, whole bool, syn syntax, maxRows int) sample {
	s := sample{delimiter: syn.delimiter, whole: whole}
	sp := splitter{Buffer: text.NewBuffer(bytes.NewReader(head), 1, 64<<10), syntax: syn}
	counts := map[int]int{}
	for cells := 0; len(s.records) < maxRows && (cells < sampleCells || len(s.records) < 16) && sp.next() == nil; {
		if !whole && sp.ranOut && len(s.records) > 2 {
			break // head ends inside it
		}
		r := record{line: sp.line, err: sp.err}
		for _, cell := range sp.cells {
			r.cells = append(r.cells, bytes.Clone(cell))
		}
		s.records = append(s.records, r)
		cells += len(r.cells)
		if r.err != nil {
			continue
		}
		width := len(r.cells)
		// Titles are narrow, and in a short file may outnumber the rows.
		counts[width]++
		if counts[width]*min(width, 4) >= s.fitting*min(s.width, 4) {
			s.width, s.fitting = width, counts[width]
		}
	}
	return s
}

// sniffDelimiter returns the delimiter that splits the most records evenly.
func sniffDelimiter(head []byte, whole bool, q quoting) byte {
	const rows = 32
	line, _, _ := bytes.Cut(head, []byte{'\n'})
	if hint := bytes.Trim(line, `"`); len(hint) == len("sep=;") && bytes.EqualFold(hint[:4], []byte("sep=")) {
		return hint[4] // Excel's
	}
	best, bestScore := byte(','), 0
	// On a tie the comma loses, since it may be a decimal mark. Spaces are in any text.
	for _, delimiter := range []byte{'\t', ';', '|', ',', spaces} {
		s := takeSample(head, whole, syntax{delimiter, q}, rows)
		score := s.fitting
		switch {
		case s.width < 2 || delimiter == spaces && (bestScore > 1 || !s.mostlyNumbers()):
			continue
		case slices.ContainsFunc(s.records, func(r record) bool { return r.used() > 1 && knownNames(r, table.Options{}) > 0 }) && delimiter != spaces:
			score += rows
		}
		if score > bestScore && (score > 1 || len(s.records) < 3) {
			best, bestScore = delimiter, score
		}
	}
	return best
}

func (s *sample) mostlyNumbers() bool {
	last := s.records[len(s.records)-1]
	if bytes.HasPrefix(last.cell(0), []byte("```")) || len(last.cells) != s.width {
		last = s.records[slices.IndexFunc(s.records, func(r record) bool { return len(r.cells) == s.width })]
	}
	return 2*count(last.cells, isNumber) >= s.width || isVector(last.cell(s.width-1), 0)
}

func count(cells [][]byte, test func([]byte) bool) (n int) {
	for _, cell := range cells {
		if test(cell) {
			n++
		}
	}
	return n
}

func isKnownName(cell []byte, opts table.Options) bool {
	name := string(cell)
	first, _, _ := strings.Cut(opts.VectorColumn, "..")
	return len(name) > 0 && len(name) < 100 && (table.IsIDName(name) || table.IsVectorName(name) || name == table.DeletedName ||
		strings.EqualFold(name, opts.IDColumn) || strings.EqualFold(name, first))
}

func knownNames(r record, opts table.Options) int {
	return count(r.cells, func(cell []byte) bool { return isKnownName(cell, opts) })
}

func holdsVector(r record, dim int) bool {
	numbers := count(r.cells, isNumber)
	return numbers >= 2 || numbers == 1 && dim == 1 || count(r.cells, func(cell []byte) bool { return isVector(cell, dim) }) > 0
}

// findHeader returns the number of the record that names the columns, or -1, and of the first one
// that is neither that nor a title.
func (s *sample) findHeader(choice string, opts table.Options) (header, start int, err error) {
	data := slices.IndexFunc(s.records, func(r record) bool { return len(r.cells) == s.width && holdsVector(r, opts.Dim) })
	if choice == "no" {
		return -1, s.firstData(data, opts.Dim), nil
	}
	above := s.records
	if data >= 0 {
		above = s.records[:data]
	}
	header, bestScore := -1, 0
	for i, r := range above {
		filled, known := count(r.cells, func(cell []byte) bool { return len(cell) > 0 }), knownNames(r, opts)
		fits := !holdsVector(r, opts.Dim) && r.used() <= s.width && len(r.cells) >= s.width-1 &&
			(2*filled > s.width || len(r.cell(0)) == 0 && filled == s.width-1)
		// A header that does not fit its rows is still no title: the rows are then reported.
		if score := filled + 2*known; (fits || known > 0 && len(r.cells) > 1) && score > bestScore && (data >= 0 || header < 0 || known > 0) {
			header, bestScore = i, score
		}
	}
	if data >= 0 && (header < 0 || knownNames(s.records[header], opts) == 0) {
		is, err := s.isNumericHeader(data, opts, choice == "yes")
		if err != nil && header < 0 {
			return 0, 0, err
		}
		if is || choice == "yes" && header < 0 {
			header = data
		}
	}
	if header < 0 && data < 0 {
		header = 0
	}
	if header < 0 {
		return -1, s.firstData(data, opts.Dim), nil
	}
	return header, header + 1, nil
}

// firstData skips the titles of a file without a header, and word2vec's line of counts.
func (s *sample) firstData(fitting, dim int) int {
	if r := s.records[0]; fitting == 1 && len(r.cells) == 2 && string(r.cells[1]) == strconv.Itoa(s.width-1) && s.delimiter == spaces {
		return 1
	}
	return max(0, slices.IndexFunc(s.records, func(r record) bool { return holdsVector(r, dim) }))
}

// isNumericHeader reports whether a record with numbers in it is a header all the same, as when
// pandas names columns 0, 1, 2.
func (s *sample) isNumericHeader(i int, opts table.Options, told bool) (bool, error) {
	r, below := s.records[i], s.records[i+1:]
	var numbered []int
	counting := true
	for col, cell := range r.cells {
		switch {
		case isVector(cell, opts.Dim):
			return false, nil
		case isNumber(cell):
			numbered = append(numbered, col)
			n, err := strconv.Atoi(string(cell))
			from, _ := strconv.Atoi(string(r.cells[numbered[0]]))
			counting = counting && err == nil && (from == 0 || from == 1) && n == from+len(numbered)-1
		case isKnownName(cell, opts) && len(below) > 0 && (isNumber(below[0].cell(col)) || isVector(below[0].cell(col), opts.Dim)):
			return true, nil
		}
	}
	if !counting || len(numbered) == 0 {
		return false, nil
	}
	fractions := slices.ContainsFunc(below, func(r record) bool {
		return slices.ContainsFunc(numbered, func(col int) bool { return bytes.ContainsAny(r.cell(col), ".,") })
	})
	fromZero := string(r.cells[numbered[0]]) == "0"
	switch {
	case told, len(r.cell(0)) == 0, knownNames(r, opts) > 0, len(numbered) >= 8 && len(below) > 0, fromZero && fractions && len(numbered) > 2:
		return true, nil
	case len(below) == 0 || !fromZero:
		return false, nil
	}
	return false, fmt.Errorf("%s could be a vector, or the names that pandas gives to columns: say which with --header no or --header yes",
		text.Place(r.line))
}
