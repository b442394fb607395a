// Package arrays reads files that hold nothing but vectors: NumPy's .npy, the .fvecs family of the
// TEXMEX data sets, and the .fbin family of the big-ann benchmarks.
package arrays

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/input"
	"github.com/cairn-search/cairn/internal/files/table"
)

var le = binary.LittleEndian

// Vecs and Bins give the element type of each format. In the first family each row starts with its
// length; in the second the file starts with the number of rows and their length.
var (
	Vecs = map[string]table.Number{"fvecs": table.Float32, "ivecs": table.Int32, "bvecs": table.Uint8}
	Bins = map[string]table.Number{"fbin": table.Float32, "ibin": table.Int32, "u8bin": table.Uint8, "i8bin": table.Int8}
)

// source makes rows of the packed vectors that next yields.
type source struct {
	next    func(row int64) ([]byte, error)
	element table.Number
	arena   table.Arena
	row     int64
}

func (s *source) Next() (index.Row, error) {
	packed, err := s.next(s.row)
	if errors.Is(err, io.EOF) {
		return index.Row{}, err
	}
	s.row++
	if err != nil {
		return index.Row{}, fmt.Errorf("%s: %w", s.Place(), err)
	}
	return index.Row{Vector: s.arena.Keep(s.element.AppendFloats(s.arena.Free(), packed))}, nil
}

func (s *source) Place() string { return table.RowPlace(s.row) }
func (s *source) HasIDs() bool  { return false }

// take returns the next n bytes, which fit the file's buffer and are valid until its next use.
func take(in *input.File, n int) ([]byte, error) {
	b, err := in.Peek(n)
	if err == nil {
		_, err = in.Discard(n)
	}
	return b, input.CutOff(err)
}

func validDim(dim int64) bool { return dim >= 1 && dim <= index.MaxDim }

func dimError(dim int64) error {
	return fmt.Errorf("a vector claims %d dimensions, and the limit is 1 to %d: the file is damaged, or needs another --format", dim, index.MaxDim)
}

// OpenVecs reads a file of the .fvecs family.
func OpenVecs(in *input.File, element table.Number) (table.Source, error) {
	head, err := in.Head()
	if err != nil {
		return nil, err
	}
	// Read as the wrong type, even the first row would be nonsense.
	if other := detectVecs(head); other != "" && Vecs[other].Size != element.Size && !strides(head, element.Size) {
		return nil, fmt.Errorf("the rows do not hold %s: the file looks like --format %s", element, other)
	}
	return &source{element: element, next: func(int64) ([]byte, error) {
		if _, err := in.Peek(1); err != nil {
			return nil, err
		}
		b, err := take(in, 4)
		if err != nil {
			return nil, err
		}
		dim := int64(int32(le.Uint32(b)))
		if !validDim(dim) {
			return nil, dimError(dim)
		}
		return take(in, int(dim)*element.Size)
	}}, nil
}

// OpenBin reads a file of the .fbin family.
func OpenBin(in *input.File, element table.Number) (table.Source, error) {
	header, err := take(in, 8)
	if err != nil {
		return nil, err
	}
	rows, dim := int64(le.Uint32(header)), int64(le.Uint32(header[4:]))
	if !validDim(dim) {
		return nil, dimError(dim)
	}
	if want := 8 + rows*dim*int64(element.Size); in.Size() >= 0 && in.Size() != want {
		return nil, fmt.Errorf("%d rows of %d %s take %d bytes, but the file has %d: it is cut off, or needs another --format",
			rows, dim, element, want, in.Size())
	}
	return &source{element: element, next: rowMajor(in, rows, int(dim)*element.Size)}, nil
}

func rowMajor(in *input.File, rows int64, rowBytes int) func(int64) ([]byte, error) {
	return func(row int64) ([]byte, error) {
		if row < rows {
			return take(in, rowBytes)
		}
		if _, err := in.Peek(1); err != nil {
			return nil, err
		}
		return nil, errors.New("there is more data after the rows that the header declares")
	}
}

// Detect returns the format of a file that starts with head, or "". Its size is -1 if unknown.
func Detect(head []byte, size int64) string {
	if len(head) < input.HeadBytes {
		size = int64(len(head))
	}
	if len(head) < 8 {
		return detectVecs(head)
	}
	rows, dim := int64(le.Uint32(head)), int64(le.Uint32(head[4:]))
	fitsBin := validDim(dim) && (size < 0 || size == 8+4*rows*dim)
	if vecs := detectVecs(head); vecs != "" && (!fitsBin || size < 0) {
		return vecs
	}
	if fitsBin && !smallIntegers(head[8:]) {
		return "fbin"
	}
	return ""
}

func detectVecs(head []byte) string {
	switch {
	case strides(head, 4):
		if smallIntegers(head) {
			return "ivecs"
		}
		return "fvecs"
	case strides(head, 1):
		return "bvecs"
	}
	return ""
}

// strides reports whether head is rows of one length, with elements of the given size.
func strides(head []byte, size int) bool {
	if len(head) < 4 || !validDim(int64(le.Uint32(head))) {
		return false
	}
	stride := 4 + size*int(le.Uint32(head))
	for at := stride; at+4 <= len(head); at += stride {
		if le.Uint32(head[at:]) != le.Uint32(head) {
			return false
		}
	}
	return len(head) == input.HeadBytes || len(head)%stride == 0
}

// smallIntegers reports whether b's words, not all zero, would make only absurd floats: NaN, or below 1e-19.
func smallIntegers(b []byte) (some bool) {
	for word := range slices.Chunk(b[:len(b)&^3], 4) {
		n := int32(le.Uint32(word))
		if n >= 1<<29 || n < -1<<23 {
			return false
		}
		some = some || n != 0
	}
	return some
}
