package op

import (
	"bytes"
	"encoding/json"
	"unicode/utf8"

	"github.com/cairn-search/cairn/internal/protocol"
)

// scanner reads JSON in place. It exists because encoding/json takes longer to read a vector than
// the index takes to search for it. The first failure sticks, and ends the input.
type scanner struct {
	data []byte
	at   int
	err  *protocol.Error

	// The vectors' elements share values, and base64 is decoded into decoded. The next request uses both again.
	values            []float32
	decoded           []byte
	elements, lastDim int // of all the vectors, and of the last
}

func (s *scanner) fail(code protocol.Code, format string, args ...any) {
	if s.err == nil {
		s.err = protocol.Errorf(code, format, args...)
	}
	s.at = len(s.data)
}

func (s *scanner) malformed(want string) {
	s.fail(protocol.BadRequest, "malformed JSON at byte %d: want %s", s.at, want)
}

// peek skips white space and returns the next byte, or 0 at the end.
func (s *scanner) peek() byte {
	for ; s.at < len(s.data); s.at++ {
		if c := s.data[s.at]; c != ' ' && c != '\n' && c != '\t' && c != '\r' {
			return c
		}
	}
	return 0
}

func (s *scanner) take(c byte) bool {
	if s.peek() != c {
		return false
	}
	s.at++
	return true
}

func (s *scanner) word(w string) bool {
	s.peek()
	if len(s.data)-s.at < len(w) || string(s.data[s.at:s.at+len(w)]) != w {
		return false
	}
	s.at += len(w)
	return true
}

// more reports whether an open array or object, which has had n members, has another.
func (s *scanner) more(n int, end byte) bool {
	if s.take(end) {
		return false
	}
	if n > 0 && !s.take(',') {
		s.malformed(", or " + string(end))
	}
	return s.err == nil
}

// key reads an object's key and the colon after it.
func (s *scanner) key() []byte {
	key := s.text()
	if !s.take(':') {
		s.malformed(":")
	}
	return key
}

// quoted moves past the string that starts here, and returns it as written.
func (s *scanner) quoted() []byte {
	start := s.at
	for s.at++; ; {
		n := bytes.IndexByte(s.data[s.at:], '"')
		if n < 0 {
			s.at = len(s.data)
			s.malformed("a closing quote")
			return []byte(`""`)
		}
		before := s.data[s.at : s.at+n]
		s.at += n + 1
		if backslashes := len(before) - len(bytes.TrimRight(before, `\`)); backslashes%2 == 0 {
			return s.data[start:s.at]
		}
	}
}

// text reads a string. The result may share memory with the input.
func (s *scanner) text() []byte {
	if s.peek() != '"' {
		s.malformed("a string")
		return nil
	}
	start := s.at
	raw := s.quoted()
	plain := true
	for _, c := range raw {
		plain = plain && c >= ' ' && c != '\\' && c < utf8.RuneSelf
	}
	if plain {
		return raw[1 : len(raw)-1]
	}
	var text string
	if !utf8.Valid(raw) || json.Unmarshal(raw, &text) != nil {
		s.at = start
		s.malformed("a valid UTF-8 string")
	}
	return []byte(text)
}

// extent moves past a value of any depth, and returns it. It only matches quotes and brackets.
func (s *scanner) extent() []byte {
	s.peek()
	start, depth := s.at, 0
	for s.at < len(s.data) {
		switch s.data[s.at] {
		case '"':
			s.quoted()
			continue
		case '[', '{':
			depth++
		case ']', '}':
			if depth == 0 {
				return s.data[start:s.at]
			}
			depth--
		case ',':
			if depth == 0 {
				return s.data[start:s.at]
			}
		}
		s.at++
	}
	return s.data[start:]
}

// skip moves past a value that is not wanted, though it must be JSON.
func (s *scanner) skip() {
	start := s.at
	if !json.Valid(s.extent()) {
		s.at = start
		s.malformed("a value")
	}
}
