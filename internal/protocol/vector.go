package protocol

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"math"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/number"
)

// Vector is one query of a request, or the reason why it could not be read.
type Vector struct {
	Values []float32
	Err    *Error
}

var errTooManyDimensions = Errorf(LimitExceeded, "vector is too long: the limit is %d dimensions", index.MaxDim)

// vector reads one query. Only a failure of JSON syntax spoils the rest of the request.
func (r *Request) vector(s *scanner) {
	// Growing the slice would keep every earlier copy alive, through the vectors that point into it.
	if n := len(r.Vectors); len(r.values) > index.MaxDim/2 && cap(r.values)-len(r.values) < len(r.Vectors[n-1].Values) {
		r.values = make([]float32, 0, index.MaxDim)
	}
	start := len(r.values)
	var err *Error
	switch s.peek() {
	case '[':
		err = r.array(s)
	case '"':
		err = r.base64(s)
	default:
		s.skip()
		err = Errorf(BadRequest, "a vector must be an array of numbers, or base64 of little-endian float32")
	}
	if err != nil {
		r.values = r.values[:start]
	}
	r.Vectors = append(r.Vectors, Vector{Values: r.values[start:len(r.values):len(r.values)], Err: err})
}

func (r *Request) array(s *scanner) (err *Error) {
	s.at++
	for n := 0; s.more(n, ']'); n++ {
		s.peek()
		if read := r.run(s, index.MaxDim-n); read > 0 {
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
			err = Errorf(BadRequest, "vector element %d is not a finite number", n)
		}
	}
	return err
}

// run reads up to most numbers with "," or ", " between them, and returns how many. It is the hot loop.
func (r *Request) run(s *scanner, most int) int {
	data, at, values, n := s.data, s.at, r.values, 0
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
	s.at, r.values = at, values
	return n
}

func (r *Request) base64(s *scanner) *Error {
	start := s.at
	raw := s.quoted()
	// The decoder skips line breaks, which shows in the length.
	if text := bytes.TrimRight(raw[1:len(raw)-1], "="); !r.decode(text) ||
		base64.RawStdEncoding.EncodedLen(len(r.decoded)) != len(text) {
		s.at = start // perhaps it has escapes: some encoders write \/
		text = bytes.TrimRight(s.text(), "=\r\n")
		if len(text) > 2*maxBase64 {
			return errTooManyDimensions
		}
		if !r.decode(text) {
			return Errorf(BadRequest, "vector is a string, but not standard base64")
		}
	}
	switch {
	case len(r.decoded) > 4*index.MaxDim:
		return errTooManyDimensions
	case len(r.decoded)%4 != 0:
		return Errorf(BadRequest, "vector is %d bytes, which is not a whole number of float32s", len(r.decoded))
	}
	values := r.values
	for b := r.decoded; len(b) >= 4; b = b[4:] {
		values = append(values, math.Float32frombits(binary.LittleEndian.Uint32(b)))
	}
	r.values = values
	return nil
}

const maxBase64 = 4 * index.MaxDim * 4 / 3

func (r *Request) decode(text []byte) bool {
	if len(text) > 2*maxBase64 {
		return false
	}
	var err error
	r.decoded, err = base64.RawStdEncoding.AppendDecode(r.decoded[:0], text)
	return err == nil
}
