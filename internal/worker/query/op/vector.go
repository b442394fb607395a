package op

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"math"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/number"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/section"
)

// vector is a query's elements. It goes to other shards as their bytes.
type vector []float32

func (v vector) MarshalBinary() ([]byte, error) { return section.Bytes(v), nil }

func (v *vector) UnmarshalBinary(b []byte) error {
	*v = make(vector, len(b)/4)
	copy(section.Bytes(*v), b)
	return nil
}

var errTooManyDimensions = protocol.Errorf(protocol.LimitExceeded, "vector is too long: the limit is %d dimensions", index.MaxDim)

// vector reads one query. Only a failure of JSON syntax spoils the rest of the request.
func (s *scanner) vector() (_ vector, err *protocol.Error) {
	// Growing the slice would keep every earlier copy alive, through the vectors that point into it.
	if len(s.values) > index.MaxDim/2 && cap(s.values)-len(s.values) < s.lastDim {
		s.values = make([]float32, 0, index.MaxDim)
	}
	start := len(s.values)
	switch s.peek() {
	case '[':
		err = s.array()
	case '"':
		err = s.base64()
	default:
		s.skip()
		err = protocol.Errorf(protocol.BadRequest, "a vector must be an array of numbers, or base64 of little-endian float32")
	}
	if err != nil {
		s.values = s.values[:start]
	}
	s.lastDim = len(s.values) - start
	s.elements += s.lastDim
	return s.values[start:len(s.values):len(s.values)], err
}

func (s *scanner) array() (err *protocol.Error) {
	s.at++
	for n := 0; s.more(n, ']'); n++ {
		s.peek()
		if read := s.run(index.MaxDim - n); read > 0 {
			n += read - 1
			continue
		}
		if n >= index.MaxDim {
			err = errTooManyDimensions
		}
		// Python's json module writes these words, and they deserve better than a syntax error.
		if s.numeral() == nil && !s.word("NaN") && !s.word("Infinity") && !s.word("-Infinity") {
			s.skip()
		}
		if err == nil {
			err = protocol.Errorf(protocol.BadRequest, "vector element %d is not a finite number", n)
		}
	}
	return err
}

// run reads up to most numbers with "," or ", " between them, and returns how many. It is the hot loop.
func (s *scanner) run(most int) int {
	data, at, values, n := s.data, s.at, s.values, 0
	for next := at; n < most; {
		x, end := number.ScanFloat32(data, next)
		if end == next {
			break
		}
		values, at = append(values, x), end
		n++
		if len(data)-end < 2 || data[end] != ',' {
			break
		}
		next = end + 1
		if data[next] == ' ' {
			next++
		}
	}
	s.at, s.values = at, values
	return n
}

func (s *scanner) base64() *protocol.Error {
	start := s.at
	raw := s.quoted()
	// The decoder skips line breaks, which shows in the length.
	if text := bytes.TrimRight(raw[1:len(raw)-1], "="); !s.decode(text) ||
		base64.RawStdEncoding.EncodedLen(len(s.decoded)) != len(text) {
		s.at = start // perhaps it has escapes: some encoders write \/
		text = bytes.TrimRight(s.text(), "=\r\n")
		if len(text) > 2*maxBase64 {
			return errTooManyDimensions
		}
		if !s.decode(text) {
			return protocol.Errorf(protocol.BadRequest, "vector is a string, but not standard base64")
		}
	}
	switch {
	case len(s.decoded) > 4*index.MaxDim:
		return errTooManyDimensions
	case len(s.decoded)%4 != 0:
		return protocol.Errorf(protocol.BadRequest, "vector is %d bytes, which is not a whole number of float32s", len(s.decoded))
	}
	values := s.values
	for b := s.decoded; len(b) >= 4; b = b[4:] {
		values = append(values, math.Float32frombits(binary.LittleEndian.Uint32(b)))
	}
	s.values = values
	return nil
}

const maxBase64 = 4 * index.MaxDim * 4 / 3

func (s *scanner) decode(text []byte) bool {
	if len(text) > 2*maxBase64 {
		return false
	}
	var err error
	s.decoded, err = base64.RawStdEncoding.AppendDecode(s.decoded[:0], text)
	return err == nil
}
