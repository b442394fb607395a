package csvfile

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/files/text"
)

// nameColumns names columns after a header's cells, or after their places if it has none.
func nameColumns(header record, width int) ([]table.Column, error) {
	cols := make([]table.Column, width)
	for i := range cols {
		cell := header.cell(i)
		if !utf8.Valid(cell) {
			return nil, fmt.Errorf("%s %w", text.Place(header.line), text.ErrNotUTF8)
		}
		name := strings.TrimSpace(string(cell))
		if i == 0 {
			name = strings.TrimPrefix(name, "# ") // NumPy's savetxt
		}
		switch {
		case name == "" && i == 0 && header.cells != nil:
			name = "Unnamed: 0" // as pandas reads its own index back
		case name == "":
			name = "column" + strconv.Itoa(i+1)
		}
		cols[i] = table.Column{Name: name, Index: name == "Unnamed: 0" || strings.HasPrefix(name, "Unnamed: 0.")}
	}
	return cols, nil
}

// guessKinds judges each column by most of its cells in rows, well enough to find the id and the vector.
func guessKinds(cols []table.Column, rows []record, dim int) {
	for i := range cols {
		var vectors, numbers, fractions, others int
		for _, r := range rows {
			switch cell := r.cell(i); {
			case isMissing(cell):
			case isNumber(cell):
				numbers++
				if bytes.ContainsAny(cell, ".,eE") {
					fractions++
				}
			case isVector(cell, dim):
				vectors++
			case string(cell) != "[]":
				others++
			}
		}
		c := &cols[i]
		switch {
		case vectors > 0 && vectors >= numbers+others:
			c.Kind, c.Type = table.Numbers, "lists of numbers"
		case numbers > 0 && numbers >= others && fractions > 0:
			c.Kind = table.Float
		case numbers > 0 && numbers >= others, c.Index && others == 0:
			c.Kind = table.Int
		default: // if it is empty so far, later rows may fill it
			c.Kind = table.Text
		}
	}
}

// nameRoles chooses the id and the vector of a file without a header: a list or the longest run of
// numbers, and a first column that is not part of it.
func nameRoles(cols []table.Column, rows []record, opts table.Options) (table.Options, error) {
	idFirst := cols[0].Kind == table.Text || cols[0].Kind == table.Int
	switch {
	case opts.VectorColumn != "":
		first, _, _ := strings.Cut(opts.VectorColumn, "..")
		idFirst = idFirst && first != cols[0].Name
	case !slices.ContainsFunc(cols, func(c table.Column) bool { return c.Kind == table.Numbers }):
		start, end := longestRun(cols, opts.IDColumn)
		if start == end {
			return opts, nil
		}
		if start == 0 {
			fractions := slices.ContainsFunc(cols[:end], func(c table.Column) bool { return c.Kind == table.Float })
			idFirst = idFirst && (opts.Dim > 0 && end == opts.Dim+1 || opts.Dim == 0 && fractions && len(rows) > 1 && repeated(rows) == nil)
			// With no id to expect, one number too many is more likely the wrong dimension.
			idFirst = idFirst && (fractions || counts(rows, 0))
			if idFirst {
				start++
			}
		}
		opts.VectorColumn = cols[start].Name + ".." + cols[end-1].Name
	}
	if !idFirst || opts.IDColumn != "" || opts.VectorsOnly {
		return opts, nil
	}
	if r := repeated(rows); r != nil {
		return opts, fmt.Errorf("%s: the file has no header, and its first column repeats %.40q, so it may not be ids: "+
			"say which with --id-column %s or --id-column %s", text.Place(r.line), r.cell(0), cols[0].Name, table.NoID)
	}
	opts.IDColumn = cols[0].Name
	opts.Note("the file has no header, so ids come from its first column (--id-column %s numbers the rows instead)", table.NoID)
	return opts, nil
}

func longestRun(cols []table.Column, id string) (start, end int) {
	from := 0
	for i, c := range cols {
		if !c.Kind.Numeric() || c.Name == id {
			from = i + 1
		} else if i+1-from > end-start {
			start, end = from, i+1
		}
	}
	return start, end
}

// repeated returns a row whose first cell an earlier row has too.
func repeated(rows []record) *record {
	seen := map[string]bool{}
	for i := range rows {
		if seen[string(rows[i].cell(0))] {
			return &rows[i]
		}
		seen[string(rows[i].cell(0))] = true
	}
	return nil
}

// counts reports whether a column goes up by one from row to row.
func counts(rows []record, col int) bool {
	first, _ := strconv.Atoi(string(rows[0].cell(col)))
	for i, r := range rows {
		if string(r.cell(col)) != strconv.Itoa(first+i) {
			return false
		}
	}
	return len(rows) > 1
}
