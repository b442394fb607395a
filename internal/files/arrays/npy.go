package arrays

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/input"
	"github.com/cairn-search/cairn/internal/files/table"
)

// NPYMagic starts a .npy file.
const NPYMagic = "\x93NUMPY"

// The header is a Python dict, as numpy.lib.format describes.
var (
	npyType    = regexp.MustCompile(`['"]descr['"]\s*:\s*['"]([<>|=]?)(\w)(\d*)`)
	npyOrder   = regexp.MustCompile(`['"]fortran_order['"]\s*:\s*(True|False)`)
	npyShape   = regexp.MustCompile(`['"]shape['"]\s*:\s*\(([\dL,\s]*)\)`)
	npyLengths = regexp.MustCompile(`\d+`)
)

type npyHeader struct {
	element   table.Number
	fortran   bool
	rows, dim int64
	size      int64 // of the header itself
}

// openNPY reads a NumPy array: a matrix with a vector in each row, or a single vector.
func openNPY(in *input.File, head []byte) (table.Source, error) {
	h, err := parseNPYHeader(head)
	if err != nil {
		return nil, err
	}
	var next func(int64) ([]byte, error)
	if h.fortran {
		next, err = columnMajor(in, h)
	} else {
		_, err = in.Discard(int(h.size))
		next = rowMajor(in, h.rows, int(h.dim)*h.element.Size)
	}
	return &source{element: h.element, next: next}, err
}

func parseNPYHeader(head []byte) (h npyHeader, _ error) {
	if len(head) < 12 || string(head[:len(NPYMagic)]) != NPYMagic {
		return h, errors.New("this is not a .npy file")
	}
	switch version := head[6]; version {
	case 1:
		h.size = 10 + int64(le.Uint16(head[8:]))
	case 2, 3:
		h.size = 12 + int64(le.Uint32(head[8:]))
	default:
		return h, fmt.Errorf(".npy version %d is not supported", version)
	}
	dict := head[:min(h.size, int64(len(head)))]
	typ, order, shape := npyType.FindSubmatch(dict), npyOrder.FindSubmatch(dict), npyShape.FindSubmatch(dict)
	if h.size > int64(len(head)) || order == nil || shape == nil {
		return h, errors.New("the .npy header is damaged or cut off")
	}
	if typ == nil {
		return h, errors.New("the array is structured: save the vectors as a plain array, or the whole table as Parquet")
	}
	h.element.Class, h.fortran = typ[2][0], string(order[1]) == "True"
	if h.element.Class == 'O' {
		return h, errors.New("the array holds pickled Python objects: save np.stack(array) instead")
	}
	h.element.Size, _ = strconv.Atoi(string(typ[3]))
	if !h.element.Valid() || string(typ[1]) == ">" {
		return h, fmt.Errorf("the array's type is %s, not a little-endian float or integer: save array.astype(\"float32\")", bytes.Join(typ[1:], nil))
	}
	return h, h.parseShape(shape[1])
}

func (h *npyHeader) parseShape(shape []byte) error {
	var lengths []int64
	for _, digits := range npyLengths.FindAll(shape, -1) {
		n, err := strconv.ParseInt(string(digits), 10, 41)
		if err != nil {
			return fmt.Errorf("the .npy header is damaged: its shape is (%.80s)", shape)
		}
		lengths = append(lengths, n)
	}
	// Stacking a model's outputs one by one leaves shapes such as (n, 1, dim).
	for len(lengths) > 2 && slices.Contains(lengths, 1) {
		i := slices.Index(lengths, 1)
		lengths = slices.Delete(lengths, i, i+1)
	}
	switch len(lengths) {
	case 1:
		h.rows, h.dim = min(1, lengths[0]), lengths[0]
	case 2:
		h.rows, h.dim = lengths[0], lengths[1]
	default:
		return fmt.Errorf("the array's shape is (%.80s): reshape it to (rows, dimensions)", shape)
	}
	if h.rows == 0 {
		h.dim = 1
	}
	if !validDim(h.dim) {
		return fmt.Errorf("the array's shape is (%.80s), but a vector has 1 to %d dimensions: save it as (rows, dimensions)", shape, index.MaxDim)
	}
	return nil
}

// columnMajor reads Fortran order, a block of rows at a time.
func columnMajor(in *input.File, h npyHeader) (func(int64) ([]byte, error), error) {
	file, size, err := in.RandomAccess()
	if err != nil {
		return nil, err
	}
	width := int64(h.element.Size)
	if want := h.size + h.rows*h.dim*width; size != want {
		return nil, fmt.Errorf("the array takes %d bytes, but the file has %d: it is cut off or damaged", want, size)
	}
	blockRows := min(h.rows, input.MemoryBytes/(h.dim*width))
	block, packed := make([]byte, blockRows*h.dim*width), make([]byte, h.dim*width)
	return func(row int64) ([]byte, error) {
		if row == h.rows {
			return nil, io.EOF
		}
		for col := range h.dim {
			column := block[col*blockRows*width:]
			if row%blockRows == 0 {
				part := column[:min(blockRows, h.rows-row)*width]
				if n, err := file.ReadAt(part, h.size+(col*h.rows+row)*width); n < len(part) {
					return nil, input.CutOff(err)
				}
			}
			copy(packed[col*width:][:width], column[row%blockRows*width:])
		}
		return packed, nil
	}, nil
}
