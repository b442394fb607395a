// Package jsonfile reads JSON and JSON Lines, and writes JSON Lines.
//
// It finds the ends of values itself, since encoding/json cannot go on after a bad line, say which
// line a value is on, or take the NaN that Python writes.
package jsonfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/files/text"
)

var (
	structural = [256]bool{'"': true, '[': true, ']': true, '{': true, '}': true}
	wordEnd    = [256]bool{',': true, ':': true, ']': true, '}': true, ' ': true, '\t': true, '\n': true, '\r': true}
)

// extent finds the end of a value that may arrive in pieces.
type extent struct {
	depth             int
	inString, escaped bool
}

// scan returns how much of b the value takes, and whether it ends there.
func (e *extent) scan(b []byte) (int, bool) {
	for i := 0; i < len(b); i++ {
		switch c := b[i]; {
		case e.escaped:
			e.escaped = false
		case e.inString:
			e.escaped, e.inString = c == '\\', c != '"'
			if !e.inString && e.depth == 0 {
				return i + 1, true
			}
		case e.depth == 0 && wordEnd[c]:
			return i, true
		case !structural[c]:
			if e.depth > 0 {
				i += plainRun(b[i+1:])
			}
		case c == '"':
			e.inString = true
		case c == '[' || c == '{':
			e.depth++
		default:
			e.depth--
			if e.depth == 0 {
				return i + 1, true
			}
		}
	}
	return len(b), false
}

// plainRun counts bytes at the start of b that are not structural. Of a long run it may count only a part.
func plainRun(b []byte) int {
	// A run that passes short bytes is probably a vector. Searching a window of it for each character is then
	// quicker than testing each byte, and the window keeps a wrong guess cheap.
	const short, window = 32, 1024
	for i, c := range b[:min(short, len(b))] {
		if structural[c] {
			return i
		}
	}
	b = b[:min(window, len(b))]
	for _, c := range []byte(`]"[{}`) {
		if i := bytes.IndexByte(b, c); i >= 0 {
			b = b[:i]
		}
	}
	return len(b)
}

// cut splits off the value that b starts with. It is nil if there is none, or if it does not end.
func cut(b []byte) (value, rest []byte) {
	var e extent
	if n, ok := e.scan(b); n > 0 && (ok || e == extent{}) {
		return b[:n], trim(b[n:])
	}
	return nil, b
}

func trim(b []byte) []byte {
	for len(b) > 0 && (b[0] == ' ' || b[0] == '\n' || b[0] == '\t' || b[0] == '\r') {
		b = b[1:]
	}
	return b
}

// first returns the first byte of b that is not space, or 0.
func first(b []byte) byte {
	b = trim(b)
	if len(b) > 0 {
		return b[0]
	}
	return 0
}

// scanner steps through JSON text of any size.
type scanner struct{ *text.Buffer }

func newScanner(r io.Reader) scanner { return scanner{text.NewBuffer(r, 1, 256<<10)} }

// peek skips space, comments and code fences, and returns the byte after them.
func (s scanner) peek() (byte, bool) {
	for s.Fill(1) {
		s.Advance(len(s.Rest) - len(trim(s.Rest)))
		if len(s.Rest) == 0 {
			continue
		}
		s.Fill(3)
		switch {
		case bytes.HasPrefix(s.Rest, []byte("//")), bytes.HasPrefix(s.Rest, []byte("```")):
			s.SkipLine()
		case bytes.HasPrefix(s.Rest, []byte("\ufeff")): // where files were joined
			s.Advance(3)
		default:
			return s.Rest[0], true
		}
	}
	return 0, false
}

// Starts reports whether a text starts like JSON, and whether it does so with an object.
func Starts(r io.Reader) (json, object bool) {
	s := scanner{text.NewBuffer(r, 1, 4096)}
	c, _ := s.peek()
	s.Fill(256)
	object = c == '{' && (first(s.Rest[1:]) == '"' || first(s.Rest[1:]) == '\'')
	return object || c == '[', object
}

// fail returns the reason why the text stopped short, or else an error at the current line.
func (s scanner) fail(format string, args ...any) error {
	if err := s.Err(); err != nil {
		return err
	}
	return fmt.Errorf("%s: %s", text.Place(s.Line), fmt.Sprintf(format, args...))
}

// end returns io.EOF, unless reading failed.
func (s scanner) end() error {
	if err := s.Err(); err != nil {
		return err
	}
	return io.EOF
}

var errTooLong = fmt.Errorf("the row is over the limit of %d MiB of text", text.MaxRecord>>20)

// value consumes a value. Its text is valid until the scanner's next use.
func (s scanner) value() ([]byte, error) {
	var e extent
	for n := 0; ; {
		more, ok := e.scan(s.Rest[n:])
		n += more
		if !ok && s.More() {
			continue
		}
		switch {
		case n == 0:
			return nil, s.fail("invalid JSON: a value is missing before %.20q", s.Rest)
		case !ok && n >= text.MaxRecord:
			return nil, s.fail("%v, or has a quote or bracket that is never closed", errTooLong)
		case !ok && e != extent{}:
			return nil, s.fail("invalid JSON: a quote or bracket is never closed, so the file may be cut off")
		}
		raw := s.Rest[:n]
		s.Advance(n)
		return raw, nil
	}
}

// skip consumes a value of any size.
func (s scanner) skip() error {
	var e extent
	for s.Fill(1) {
		n, ok := e.scan(s.Rest)
		s.Advance(n)
		if ok {
			return nil
		}
	}
	return s.fail("invalid JSON: the file is cut off")
}

// line consumes the rest of a line.
func (s scanner) line() ([]byte, error) {
	for n := 0; ; {
		i := bytes.IndexByte(s.Rest[n:], '\n')
		if i < 0 {
			n = len(s.Rest)
			if s.More() {
				continue
			}
			if n >= text.MaxRecord {
				s.SkipLine()
				return nil, table.BadRow{Err: errTooLong}
			}
			if err := s.Err(); err != nil {
				return nil, err
			}
		}
		raw := s.Rest[:n+max(i, 0)]
		s.Advance(len(raw))
		return raw, nil
	}
}

// container steps through the items of an array or object.
type container struct {
	scanner
	closer  byte
	started bool
	key     []byte // of the current item of an object, with its quotes
}

// open consumes the bracket that the scanner is at.
func (s scanner) open() *container {
	c := &container{scanner: s, closer: ']'}
	if s.Rest[0] == '{' {
		c.closer = '}'
	}
	s.Advance(1)
	return c
}

// next moves to the start of the next item's value, or consumes the closer and returns io.EOF.
func (c *container) next() error {
	b, ok := c.peek()
	if ok && c.started && b != c.closer {
		if b != ',' {
			return c.fail("invalid JSON: a comma is missing before %.20q", c.Rest)
		}
		c.Advance(1)
		b, ok = c.peek()
	}
	c.started = true
	switch {
	case !ok:
		return c.fail("invalid JSON: the file is cut off before its closing %q", c.closer)
	case b == c.closer:
		c.Advance(1)
		return io.EOF
	case c.closer == ']':
		return nil
	}
	key, err := c.value()
	if err != nil {
		return err
	}
	c.key = append(c.key[:0], key...)
	if b, _ := c.peek(); b != ':' || c.key[0] != '"' {
		return c.fail("invalid JSON: %.40q is not a key in double quotes with a colon after it", c.key)
	}
	c.Advance(1)
	if _, ok := c.peek(); !ok {
		return c.fail("invalid JSON: the file is cut off")
	}
	return nil
}

// each calls do at the start of every item's value, which do must consume.
func (c *container) each(do func() error) error {
	for {
		err := c.next()
		if err == nil {
			err = do()
		} else if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
	}
}
