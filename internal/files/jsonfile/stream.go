package jsonfile

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/files/text"
)

// record is the text of one row, valid until the next.
type record struct {
	raw  []byte
	key  []byte // in its quotes, if the rows are an object's members
	line int
	item int // counts from 1 where the line does not tell rows apart, and is 0 elsewhere
}

// records yields a file's rows, then io.EOF.
type records func() (record, error)

// lines reads a row from each line, so that a bad one costs only itself.
func lines(r io.Reader) records {
	in := text.NewLines(r)
	return func() (record, error) {
		for {
			line, err := in.Next()
			if errors.Is(err, text.ErrTooLong) {
				err = table.BadRow{Err: err}
			}
			line = bytes.TrimSpace(bytes.TrimPrefix(line, byteOrderMark)) // joined files have a mark each
			if err != nil || len(line) > 0 && !bytes.HasPrefix(line, []byte("//")) {
				return record{raw: line, line: in.Number}, err
			}
		}
	}
}

// stream steps through JSON text of any size. It is its decoder's io.Reader, to count lines and to bound each value.
type stream struct {
	dec             *jsontext.Decoder
	r               io.Reader
	lineRead, taken int // where reading has got to, and the bytes read for the current value
	count, lastLine int // of the items so far
}

func newStream(r io.Reader, line int) *stream {
	s := &stream{r: r, lineRead: line}
	s.dec = jsontext.NewDecoder(s, decoderOptions...)
	return s
}

func (s *stream) Read(p []byte) (int, error) {
	if s.taken > text.MaxRecord {
		return 0, text.ErrTooLong
	}
	n, err := s.r.Read(p[:min(len(p), 4096)]) // line looks at all that is read ahead
	s.lineRead += bytes.Count(p[:n], []byte("\n"))
	s.taken += n
	return n, err
}

// line is where the last token ended.
func (s *stream) line() int { return s.lineRead - bytes.Count(s.dec.UnreadBuffer(), []byte("\n")) }

// fail gives one of the decoder's errors its line. It passes nil, and io.EOF after a whole value.
func (s *stream) fail(err error) error {
	if err == nil || errors.Is(err, io.EOF) {
		return err
	}
	line, ahead := s.line(), s.dec.UnreadBuffer()
	if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		line += bytes.Count(ahead[:max(0, min(syntax.ByteOffset-s.dec.InputOffset(), int64(len(ahead))))], []byte("\n"))
	} else {
		err = cmp.Or(errors.Unwrap(err), err) // the reader's own
	}
	return fmt.Errorf("%s: %w", text.Place(line), explain(err))
}

// token consumes a bracket, or any other token.
func (s *stream) token() (jsontext.Token, error) {
	token, err := s.dec.ReadToken()
	s.taken, s.lastLine = 0, s.line()
	return token, s.fail(err)
}

// item returns the next value of the open array or object, or at the top level. At their end it returns io.EOF.
func (s *stream) item() (r record, err error) {
	if kind := s.dec.PeekKind(); kind == ']' || kind == '}' {
		_, err := s.token()
		return r, cmp.Or(err, io.EOF)
	}
	if open, _ := s.dec.StackIndex(s.dec.StackDepth()); open == '{' {
		if r.key, err = s.dec.ReadValue(); err != nil {
			return r, s.fail(err)
		}
		r.key = bytes.Clone(r.key)
	}
	if r.raw, err = s.dec.ReadValue(); err != nil {
		return r, s.fail(err)
	}
	r.line = s.line() - bytes.Count(r.raw, []byte("\n"))
	s.count++
	if r.line == s.lastLine {
		r.item = s.count
	}
	s.taken, s.lastLine = 0, r.line
	return r, nil
}

// inside returns the next item of the array or object that the text starts with.
func (s *stream) inside() (record, error) {
	if s.dec.StackDepth() == 0 {
		if token, err := s.token(); err != nil {
			return record{}, err
		} else if token.Kind() != '[' && (token.Kind() != '{' || s.count > 0) {
			return record{}, fmt.Errorf("%s: %w: %.20q follows the end of the array", text.Place(s.line()), errSyntax, token)
		}
	}
	return s.item()
}

// arrays returns the next item of an array, or of several in a row.
func (s *stream) arrays() (record, error) {
	r, err := s.inside()
	for errors.Is(err, io.EOF) && s.dec.PeekKind() != 0 {
		r, err = s.inside()
	}
	if errors.Is(err, io.EOF) { // the end of the text, or an error that peeking held back
		_, err = s.token()
	}
	return r, err
}
