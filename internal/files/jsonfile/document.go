package jsonfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"

	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/files/text"
)

// document is a file that is one object: a row, a wrapper around rows, or a table by columns.
type document struct {
	file   *io.SectionReader
	line   int
	opts   table.Options
	parts  []part
	oneRow bool // as split found it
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
			p.count++
			if p.inner == 0 || p.inner == 'n' {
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

func (p part) isOneID() bool { return table.IsIDName(p.name) && p.outer != '[' && p.outer != '{' }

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
	case len(matrices) == 1 && matrices[0].count == 1 && len(d.find(part.isOneID)) > 0: // a row whose vector is [[…]]
	case len(columns) == 1 && len(matrices) == 1 && matrices[0].name == "data":
		return d.byRows(columns[0], matrices[0])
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
	d.oneRow = true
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
			row.key = cell.key
			if bytes.Equal(keys[i], vectors.key) {
				row.line = cell.line
			}
			row.raw = fmt.Appendf(row.raw, "%s:%s,", keys[i], cell.raw)
		}
		row.raw[len(row.raw)-1] = '}'
		return row, nil
	}, nil
}

// byRows reads {"columns": [names], "index": [keys], "data": [rows]}, which pandas calls "split".
func (d *document) byRows(columns, data part) (records, error) {
	raw, err := d.at(columns.offset, columns.line).value()
	if err != nil {
		return nil, err
	}
	var names []string
	if err := walk(raw, func(_, name []byte) error {
		names = append(names, quoted(name))
		return nil
	}); err != nil {
		return nil, fmt.Errorf("%s: %w", text.Place(columns.line), err)
	}
	next, nextKey := items(d.at(data.offset, data.line).open()), records(nil)
	for _, p := range d.find(func(p part) bool { return p.name == "index" && p.outer == '[' && p.count == data.count }) {
		nextKey = items(d.at(p.offset, p.line).open())
	}
	var buf []byte
	return func() (record, error) {
		r, err := next()
		if err == nil && nextKey != nil {
			var key record
			key, err = nextKey()
			r.key = key.raw
		}
		if err != nil {
			return r, err
		}
		cells := 0
		buf = append(buf[:0], '{')
		if r.raw[0] != '[' || walk(r.raw, func(_, cell []byte) error {
			cells++
			if cells <= len(names) {
				buf = fmt.Appendf(buf, "%s:%s,", names[cells-1], cell)
			}
			return nil
		}) != nil || cells != len(names) {
			return r, table.BadRow{Err: fmt.Errorf("the row is not a list of %d values, one for each column", len(names))}
		}
		r.raw = append(buf, '}')
		return r, nil
	}, nil
}

// quoted makes a key of a column's name, which may be a number.
func quoted(name []byte) string {
	if name[0] == '"' {
		return string(name)
	}
	return strconv.Quote(string(name))
}
