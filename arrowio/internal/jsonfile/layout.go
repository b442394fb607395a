package jsonfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/cairn-search/cairn/arrowio/internal/input"
	"github.com/cairn-search/cairn/arrowio/internal/table"
	"github.com/cairn-search/cairn/arrowio/internal/text"
)

// record is the text of one row, valid until the next.
type record struct {
	raw  []byte
	line int
	key  []byte // the JSON text of its key, if the rows are an object's members
	// item counts from 1 where the line does not tell rows apart, and is 0 elsewhere.
	item int
}

// records yields a file's rows, then io.EOF.
type records func() (record, error)

// split works out how a file holds its rows.
func split(s scanner, temps *input.Temps, opts table.Options) (records, error) {
	c, _ := s.peek()
	s.Fill(text.SampleBytes)
	line, after, _ := bytes.Cut(s.Rest, []byte{'\n'})
	_, afterValue := cut(s.Rest)
	whole, _ := cut(line)
	switch {
	case c == '[' && bytes.IndexByte([]byte("{[]/"), first(s.Rest[1:])) >= 0:
		return arrays(s), nil
	case c != '{' && c != '[', whole != nil && (first(after) == '{' || first(after) == '['):
		return lines(s), nil
	case c == '{' && bytes.HasPrefix(after, []byte("{")) && !bytes.HasSuffix(bytes.TrimSpace(line), []byte("[")):
		return lines(s), nil // of which the first is broken
	case c == '[' || first(afterValue) == '{' && len(afterValue) < len(s.Rest):
		return sequence(s), nil
	case whole != nil && first(after) != 0 && first(after) != '`' && first(after) != '/':
		return lines(s), nil // of which the second is broken
	}
	firstLine := s.Line
	saved, err := temps.Save(s)
	if err != nil {
		return nil, err
	}
	return (&document{file: saved, line: firstLine, opts: opts}).split()
}

// lines reads a row from each line, so a bad one costs only itself.
func lines(s scanner) records {
	var pending record
	return func() (_ record, err error) {
		if len(pending.raw) == 0 {
			if _, ok := s.peek(); !ok {
				return record{}, s.end()
			}
			pending.line = s.Line
			if pending.raw, err = s.line(); err != nil {
				return pending, err
			}
		}
		r := pending
		pending.raw = nil
		// Joining files that lack a final line end puts two rows on a line.
		if i := bytes.Index(r.raw, []byte("}{")); i >= 0 {
			if value, rest := cut(r.raw); value != nil && first(rest) == '{' {
				r.raw, pending.raw = value, rest
			}
		}
		return r, nil
	}
}

// sequence reads values that follow one another over any number of lines.
func sequence(s scanner) records {
	return func() (r record, err error) {
		if _, ok := s.peek(); !ok {
			return r, s.end()
		}
		r.line = s.Line
		r.raw, err = s.value()
		return r, err
	}
}

// arrays reads the items of an array, or of several in a row.
func arrays(s scanner) records {
	next := items(s.open())
	return func() (record, error) {
		for {
			r, err := next()
			if !errors.Is(err, io.EOF) {
				return r, err
			}
			switch c, ok := s.peek(); {
			case !ok:
				return r, s.end()
			case c != '[':
				return r, s.fail("invalid JSON: %.20q follows the end of the array", s.Rest)
			}
			next = items(s.open())
		}
	}
}

func items(c *container) records {
	count, lastLine := 0, c.Line
	return func() (r record, err error) {
		if err := c.next(); err != nil {
			return r, err
		}
		r.line, r.key = c.Line, c.key
		if count++; r.line == lastLine {
			r.item = count
		}
		lastLine = r.line
		r.raw, err = c.value()
		return r, err
	}
}

// document is a file that is one object: a row, a wrapper around rows, or a table by columns.
type document struct {
	file  *io.SectionReader
	line  int
	opts  table.Options
	parts []part
}

// part is a member of a document.
type part struct {
	key          []byte
	name         string
	offset       int64
	line         int
	outer, inner byte // the first byte of its value, and of that value's first item that is not null
	count        int  // of its items
}

// maxParts is more than a table has columns.
const maxParts = 1024

func (d *document) at(offset int64, line int) scanner {
	s := scanner{text.NewBuffer(io.NewSectionReader(d.file, offset, d.file.Size()-offset), line, 16<<10)}
	s.peek()
	return s
}

func (d *document) survey() error {
	c := d.at(0, d.line).open()
	err := c.each(func() error {
		if len(d.parts) == maxParts {
			return c.skip()
		}
		name, _ := unquote(c.key) // a bad name is reported with its row
		p := part{key: slices.Clone(c.key), name: name, offset: c.Offset, line: c.Line, outer: c.Rest[0]}
		defer func() { d.parts = append(d.parts, p) }()
		if p.outer != '[' && p.outer != '{' {
			return c.skip()
		}
		return c.open().each(func() error {
			if p.count++; p.inner == 0 || p.inner == 'n' {
				p.inner = c.Rest[0]
			}
			return c.skip()
		})
	})
	if _, more := c.peek(); err == nil && more {
		return c.fail("invalid JSON: %.20q follows the end of the object", c.Rest)
	}
	return err
}

func (d *document) find(test func(part) bool) []part {
	return slices.DeleteFunc(slices.Clone(d.parts), func(p part) bool { return !test(p) })
}

func (p part) isVector() bool { return p.outer == '[' && startsNumber(p.inner) }

func (d *document) split() (records, error) {
	if err := d.survey(); err != nil {
		return nil, err
	}
	named := func(p part) bool { return table.IsVectorName(p.name) || p.name == d.opts.VectorColumn }
	all := func(test func(part) bool) bool { return len(d.parts) > 1 && len(d.find(test)) == len(d.parts) }
	columns := d.find(func(p part) bool { return p.name == "columns" && p.outer == '[' })
	byColumns := d.isTableByColumns()
	matrices := d.find(func(p part) bool { return p.inner == '[' && (p.outer == '[' || byColumns) })
	wrapped := d.find(func(p part) bool { return p.outer == '[' && p.inner == '{' })
	whole := d.at(0, d.line)
	switch {
	case all(part.isVector) && (len(d.parts) > 2 || len(d.find(named)) == 0): // even if one word is "vector"
		return keyed(whole.open()), nil
	case len(d.find(func(p part) bool { return p.isVector() && named(p) })) > 0:
	case len(columns) == 1 && len(matrices) == 1 && matrices[0].name == "data":
		return nil, errors.New(`pandas' orient="split" is not supported: save with orient="records"`)
	case len(matrices) > 0:
		return d.byColumns(matrices[max(0, slices.IndexFunc(matrices, named))])
	case len(wrapped) == 1:
		return items(d.at(wrapped[0].offset, wrapped[0].line).open()), nil
	case len(wrapped) > 1:
		return nil, fmt.Errorf("the rows could be under %q or %q: save one of them alone", wrapped[0].name, wrapped[1].name)
	case all(func(p part) bool { return p.outer == '{' }):
		if d.rowsAreNumbersAlone() {
			return nil, errors.New(`an object of objects of numbers could be rows or columns: save with orient="records"`)
		}
		return items(whole.open()), nil
	}
	return sequence(whole), nil
}

// isTableByColumns tells {"vector": {"0": […]}}, as pandas writes by default, from {"0": {"vector": […]}}.
func (d *document) isTableByColumns() bool {
	objects := d.find(func(p part) bool { return p.outer == '{' })
	if len(objects) != len(d.parts) || len(d.parts) == maxParts {
		return false
	}
	// Every row would start with the same kind of value, and only a column is lists throughout.
	lists := d.find(func(p part) bool { return p.inner == '[' })
	return len(lists) > 0 && (len(lists) < len(objects) || slices.ContainsFunc(lists, func(p part) bool { return table.IsVectorName(p.name) }))
}

func (d *document) rowsAreNumbersAlone() bool {
	raw, err := d.at(d.parts[0].offset, 1).value()
	return err != nil || !bytes.Contains(raw, []byte("["))
}

// keyed reads {"id": [vector], …}.
func keyed(c *container) records {
	next := items(c)
	var buf []byte
	return func() (record, error) {
		r, err := next()
		buf = fmt.Appendf(buf[:0], `{"id":%s,"vector":%s}`, r.key, r.raw)
		r.raw, r.key = buf, nil
		return r, err
	}
}

// byColumns reads the parts that have as many items as the vectors, side by side.
func (d *document) byColumns(vectors part) (records, error) {
	var keys [][]byte
	var columns []records
	for _, p := range d.parts {
		switch {
		case p.outer == vectors.outer && p.count == vectors.count:
			keys, columns = append(keys, p.key), append(columns, items(d.at(p.offset, p.line).open()))
		case table.IsIDName(p.name) && p.count > 0:
			return nil, fmt.Errorf("%q has %d items, but %q has %d", p.name, p.count, vectors.name, vectors.count)
		case p.outer != 'n':
			d.opts.Note("%.64q is left out: it does not have one item for each of the %d vectors", p.name, vectors.count)
		}
	}
	var row record
	return func() (record, error) {
		row.item++
		row.raw = append(row.raw[:0], '{')
		for i, next := range columns {
			cell, err := next()
			if err != nil {
				return row, err
			}
			if i > 0 && !bytes.Equal(cell.key, row.key) {
				return row, fmt.Errorf("%s: the columns %.64s and %.64s list their rows in different orders", text.Place(cell.line), keys[0], keys[i])
			}
			if row.key = cell.key; bytes.Equal(keys[i], vectors.key) {
				row.line = cell.line
			}
			row.raw = fmt.Appendf(row.raw, "%s:%s,", keys[i], cell.raw)
		}
		row.raw[len(row.raw)-1] = '}'
		return row, nil
	}, nil
}
