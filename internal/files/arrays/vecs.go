// Package arrays reads files that hold nothing but vectors: NumPy's .npy, the .fvecs family of the
// TEXMEX data sets, and the .fbin family of the big-ann benchmarks.
package arrays

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/input"
	"github.com/cairn-search/cairn/internal/files/table"
)

var le = binary.LittleEndian

// elements gives the type of each format but .npy.
var elements = map[string]table.Number{
	"fvecs": table.Float32, "ivecs": table.Int32, "bvecs": table.Uint8,
	"fbin": table.Float32, "ibin": table.Int32, "u8bin": table.Uint8, "i8bin": table.Int8,
}

// Open starts to read a file in one of these formats.
func Open(in *input.File, format string) (table.Source, error) {
	head, err := in.Head()
	switch {
	case err != nil:
		return nil, err
	case format == "npy":
		return openNPY(in, head)
	case strings.HasSuffix(format, "vecs"):
		return openVecs(in, head, elements[format])
	}
	return openBin(in, elements[format])
}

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

// openVecs reads a file in which each row starts with its length.
func openVecs(in *input.File, head []byte, element table.Number) (table.Source, error) {
	// Read as the wrong type, even the first row would be nonsense.
	if len(head) >= 4 {
		second := 4 + int64(le.Uint32(head))*int64(element.Size)
		if second < int64(len(head)) && !bytes.HasPrefix(head[second:], head[:4]) {
			return nil, fmt.Errorf("read as %s, the first two rows differ in length: the file is damaged, or needs another --format", element)
		}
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

// openBin reads a file that starts with the number of rows and their length.
func openBin(in *input.File, element table.Number) (table.Source, error) {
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
