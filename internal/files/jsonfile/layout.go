package jsonfile

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/go-json-experiment/json/jsontext"
	"golang.org/x/text/transform"

	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/files/text"
)

func strictly(r io.Reader) io.Reader { return transform.NewReader(r, new(strict)) }

// layOut finds the rows by the text's first value, and reads no further, since a pipe may have no more for a long time.
// In JSON Lines, an object on one line is a row whatever it holds.
func (f *file) layOut(r io.Reader, isLines bool) (records, error) {
	var seen bytes.Buffer
	s := newStream(strictly(io.TeeReader(io.LimitReader(r, text.MaxRecord), &seen)), 1)
	r = io.MultiReader(&seen, r)
	token, err := s.token()
	opener, firstLine := token.Kind(), s.line()
	var parts []part
	if opener == '{' {
		parts, err = survey(s)
	} else if opener == '[' && slices.Contains([]jsontext.Kind{'{', '[', ']'}, s.dec.PeekKind()) {
		return newStream(strictly(r), 1).arrays, nil
	}
	for err == nil && s.dec.StackDepth() > 0 {
		_, err = s.token()
	}
	oneLine, tooBig := s.line() == firstLine, err != nil && seen.Len() == text.MaxRecord
	_, below, _ := bytes.Cut(seen.Bytes(), []byte("\n"))
	switch {
	case oneLine && (isLines || opener != '{'), err != nil && (isLines || !tooBig && (oneLine || bytes.HasPrefix(below, []byte("{")))):
		return lines(r), nil // of which the first may be broken
	case err != nil && !tooBig:
		return nil, fmt.Errorf("%w (if each line is a row, pass --format jsonl)", err)
	case tooBig || opener == '{' && f.tableIn(parts) != nil:
		return f.openTable(r)
	case oneLine:
		return lines(r), nil
	}
	return newStream(strictly(r), 1).item, nil
}

// part is a member of the object that a file starts with.
type part struct {
	name         string
	offset       int64
	line         int
	outer, inner jsontext.Kind // of its value, and of that value's first item that is not null
	count        int           // of its items
}

// A table has fewer columns than maxParts, and a row whose members are all lists has at most maxLists.
const maxParts, maxLists = 1024, 16

// survey describes the members of the object that s has opened, and consumes it.
func survey(s *stream) (parts []part, _ error) {
	for {
		token, err := s.token()
		if err != nil || token.Kind() == '}' {
			return parts, err
		}
		p := part{name: token.String()}
		token, err = s.token()
		p.outer, p.offset, p.line = token.Kind(), s.dec.InputOffset()-1, s.line()
		for err == nil && s.dec.StackDepth() > 1 {
			var item record
			if item, err = s.item(); err == nil {
				p.count++
				if p.inner == 0 || p.inner == 'n' {
					p.inner = jsontext.Value(item.raw).Kind()
				}
			}
		}
		if err != nil && !errors.Is(err, io.EOF) {
			return nil, err
		}
		if len(parts) < maxParts {
			parts = append(parts, p)
		}
	}
}

// opener starts to read at a part of the file.
type opener func(part) *stream

// tableIn returns how to read the rows that an object holds, or nil if it is itself a row.
func (f *file) tableIn(parts []part) func(opener) (records, error) {
	where := func(test func(part) bool) []part {
		return slices.DeleteFunc(slices.Clone(parts), func(p part) bool { return !test(p) })
	}
	isNamed := func(p part) bool {
		return table.IsVectorName(p.name) || p.name != "" && (p.name == f.opts.VectorColumn || p.name == f.opts.UsualVector)
	}
	isOneID := func(p part) bool { return f.opts.MayBeID(p.name) && p.outer != '[' && p.outer != '{' }
	needsNoVector := func(p part) bool { return f.opts.Patches || table.MarksKind(p.name) || p.outer == 'n' && isNamed(p) }
	marksRow := func(p part) bool { // a vector in a string, or an envelope
		return p.outer == '"' && (isNamed(p) || p.name == "op") || p.name == "payload" && len(parts) == 2
	}
	itemsOf := func(p part) func(opener) (records, error) {
		return func(at opener) (records, error) { return at(p).inside, nil }
	}
	vectors := where(func(p part) bool { return p.outer == '[' && p.inner == '0' })
	objects := where(func(p part) bool { return p.outer == '{' })
	wrappers := where(func(p part) bool { return p.outer == '[' && p.inner == '{' })
	matrices := where(func(p part) bool { return p.inner == '[' && (p.outer == '[' || len(objects) == len(parts)) })
	whole := part{line: 1}
	switch {
	case len(vectors) == len(parts) && len(parts) > maxLists: // even if one id is "vector"
		return itemsOf(whole)
	case len(vectors) == len(parts) && len(parts) > 2 && slices.ContainsFunc(vectors, isNamed):
		f.opts.Note("an object of lists, one with a vector's name, is read as a row: if its keys are ids, save it as rows")
		return nil
	case slices.ContainsFunc(vectors, isNamed), slices.ContainsFunc(parts, marksRow),
		slices.ContainsFunc(parts, isOneID) && slices.ContainsFunc(parts, needsNoVector),
		slices.ContainsFunc(parts, isOneID) && len(wrappers) == 0 && !slices.ContainsFunc(matrices, func(p part) bool { return p.count > 1 }):
		return nil
	// Where the objects are rows, they all start alike. pandas' columns differ, or else one has a vector's name.
	case len(matrices) > 0 && (len(matrices) < len(objects) || len(objects) < len(parts) || slices.ContainsFunc(matrices, isNamed)):
		return func(at opener) (records, error) {
			return f.byColumns(at, parts, matrices[max(0, slices.IndexFunc(matrices, isNamed))])
		}
	case len(wrappers) == 1 && len(vectors) == 0:
		return itemsOf(wrappers[0])
	case len(parts) > 1 && (len(vectors) == len(parts) || len(objects) == len(parts)):
		return itemsOf(whole)
	}
	return nil
}

// openTable reads a file that is one object with rows in it. That takes several passes, so the text is saved first.
func (f *file) openTable(r io.Reader) (records, error) {
	saved, err := f.spool.Save(strictly(r))
	if err != nil {
		return nil, err
	}
	at := func(p part) *stream {
		return newStream(io.NewSectionReader(saved, p.offset, saved.Size()-p.offset), p.line)
	}
	s := at(part{line: 1})
	if token, err := s.token(); err != nil || token.Kind() != '{' {
		return nil, cmp.Or(err, text.ErrTooLong)
	}
	parts, err := survey(s)
	if err != nil {
		return nil, err
	}
	if _, err := s.token(); !errors.Is(err, io.EOF) { // more objects follow, so each is a row
		return at(part{line: 1}).item, nil
	}
	if open := f.tableIn(parts); open != nil {
		return open(at)
	}
	return nil, fmt.Errorf("no rows were found in the file's one object, and as one row: %w", text.ErrTooLong)
}

// byColumns reads the parts that have as many items as the vectors, side by side.
func (f *file) byColumns(at opener, parts []part, vectors part) (records, error) {
	var names []string
	var columns []*stream
	for _, p := range parts {
		switch {
		case p.name == "columns" && vectors.name == "data":
			return nil, errors.New(`the file has pandas' "split" layout, which is not read: save it with orient="records"`)
		case p.outer == vectors.outer && p.count == vectors.count:
			names, columns = append(names, p.name), append(columns, at(p))
		case table.IsIDName(p.name) && p.count > 0:
			return nil, fmt.Errorf("%q has %d items, but %q has %d", p.name, p.count, vectors.name, vectors.count)
		case p.outer != 'n':
			f.opts.Note("%.64q is left out: it does not have one item for each of the %d vectors", p.name, vectors.count)
		}
	}
	var row record
	return func() (record, error) {
		row.item++
		row.raw = append(row.raw[:0], '{')
		for i, column := range columns {
			cell, err := column.inside()
			if err != nil {
				return row, err
			}
			if i > 0 && !bytes.Equal(cell.key, row.key) {
				return row, fmt.Errorf("%s: the columns %.64q and %.64q list their rows in different orders", text.Place(cell.line), names[0], names[i])
			}
			row.key, row.line = cell.key, cell.line
			row.raw = fmt.Appendf(table.AppendJSON(row.raw, names[i]), ":%s,", cell.raw)
		}
		row.raw[len(row.raw)-1] = '}'
		return row, nil
	}, nil
}
