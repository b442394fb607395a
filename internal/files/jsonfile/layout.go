package jsonfile

import (
	"bytes"
	"errors"
	"io"

	"github.com/cairn-search/cairn/internal/files/input"
	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/files/text"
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

// layout reads rows that follow one another in some way.
type layout func(scanner) records

// layoutOf works out how a text holds its rows, and returns nil if it is one object.
func layoutOf(s scanner) layout {
	c, _ := s.peek()
	s.Fill(text.SampleBytes)
	line, after, _ := bytes.Cut(s.Rest, []byte{'\n'})
	_, afterValue := cut(s.Rest)
	whole, _ := cut(line)
	switch {
	case c == '[' && bytes.IndexByte([]byte("{[]/"), first(s.Rest[1:])) >= 0:
		return arrays
	case c != '{' && c != '[', whole != nil && (first(after) == '{' || first(after) == '['):
		return lines
	case c == '{' && bytes.HasPrefix(after, []byte("{")) && !bytes.HasSuffix(bytes.TrimSpace(line), []byte("[")):
		return lines // of which the first is broken
	case c == '[' || first(afterValue) == '{' && len(afterValue) < len(s.Rest):
		return sequence
	case whole != nil && hasMore(after):
		return lines // of which the second is broken, or a comment
	}
	return nil
}

func split(s scanner, spool *input.Spool, opts table.Options) (records, error) {
	if layout := layoutOf(s); layout != nil {
		return layout(s), nil
	}
	firstLine := s.Line
	saved, err := spool.Save(s)
	if err != nil {
		return nil, err
	}
	return (&document{file: saved, line: firstLine, opts: opts}).split()
}

func hasMore(rest []byte) bool {
	_, ok := scanner{text.NewBuffer(bytes.NewReader(rest), 1, 4096)}.peek()
	return ok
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
	s.peek()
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
		count++
		if r.line == lastLine {
			r.item = count
		}
		lastLine = r.line
		r.raw, err = c.value()
		return r, err
	}
}
