package jsonfile

import (
	"bytes"
	"errors"

	"golang.org/x/text/transform"
)

// leniently calls read with text and, only if that is invalid JSON, again with what strict makes of it.
func leniently(text []byte, read func(text []byte) error) error {
	err := read(text)
	if errors.Is(err, errSyntax) {
		text, _, _ = transform.Bytes(new(strict), text) // it has no errors of its own
		return read(text)
	}
	return err
}

// strict turns what Python and people write into JSON, and keeps the lines as they are. NaN becomes null, which also
// means "missing", and Infinity a number that overflows. Trailing commas and // comments are dropped.
type strict struct {
	inString, escaped, inComment bool
	comma                        bool // one is held back, until it is known not to trail
}

var looseWords = [256]struct{ word, json string }{'N': {"NaN", "null"}, 'I': {"Infinity", "1e999"}, '/': {"//", ""}}

func (s *strict) Reset() { *s = strict{} }

func (s *strict) Transform(dst, src []byte, atEOF bool) (written, read int, _ error) {
	out := dst[:0]
	for ; read < len(src); read++ {
		if len(dst)-len(out) < len(",1e999") {
			return len(out), read, transform.ErrShortDst
		}
		c := src[read]
		loose := looseWords[c]
		switch {
		case s.inString:
			s.inString, s.escaped = s.escaped || c != '"', !s.escaped && c == '\\'
		case s.inComment && c != '\n':
			continue
		case c == ' ' || c == '\t' || c == '\r' || c == '\n':
			s.inComment = false
		case c == ',' && !s.comma:
			s.comma = true
			continue
		case len(src)-read < len(loose.word) && !atEOF:
			return len(out), read, transform.ErrShortSrc
		case c == '/' && bytes.HasPrefix(src[read:], []byte(loose.word)):
			s.inComment = true
			continue
		default:
			if s.comma && c != ']' && c != '}' {
				out = append(out, ',')
			}
			s.comma, s.inString = false, c == '"'
			if loose.word != "" && bytes.HasPrefix(src[read:], []byte(loose.word)) {
				out, read = append(out, loose.json...), read+len(loose.word)-1
				continue
			}
		}
		out = append(out, c)
	}
	return len(out), read, nil
}
