package table

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/number"
)

// MaxVectorText bounds the text of one vector.
const MaxVectorText = 64 * index.MaxDim

// ErrShortened is the error for a vector that was saved as NumPy prints it.
var ErrShortened = errors.New(`was shortened with "..." when NumPy printed it, so its middle is lost: ` +
	"save the column with .tolist(), or use Parquet or .npy")

// AppendVector parses a vector written as text, bare or in brackets, as JSON, Python, NumPy, PyTorch and PostgreSQL
// print it. Semicolons separate the numbers if there are any, and then a comma is a decimal mark. Otherwise commas do, or white space.
func AppendVector(dst []float32, text []byte) ([]float32, error) {
	if v, ok := appendPlain(dst, text); ok {
		return v, nil
	}
	if bytes.Contains(text, []byte("...")) || bytes.Contains(text, []byte("…")) {
		return dst, ErrShortened
	}
	text, err := unwrap(bytes.TrimSpace(text))
	if err != nil {
		return dst, err
	}
	elements := bytes.FieldsSeq(text)
	if bytes.IndexByte(text, ';') >= 0 {
		elements = bytes.SplitSeq(bytes.ReplaceAll(bytes.TrimSuffix(text, []byte(";")), []byte(","), []byte(".")), []byte(";"))
	} else if bytes.IndexByte(text, ',') >= 0 {
		elements = bytes.SplitSeq(bytes.TrimSuffix(text, []byte(",")), []byte(","))
	}
	n := 0
	for element := range elements {
		if n == index.MaxDim {
			return dst, ErrTooLong
		}
		element = bytes.TrimSpace(element)
		x, ok := parseElement(element)
		if !ok {
			return dst, fmt.Errorf("element %d is %.40q, not a number", n, element)
		}
		dst, n = append(dst, x), n+1
	}
	return dst, nil
}

// appendPlain reads the usual form quickly: a JSON array of numbers, on one line.
func appendPlain(dst []float32, text []byte) ([]float32, bool) {
	last := len(text) - 1
	if last < 1 || text[0] != '[' || text[last] != ']' {
		return nil, false
	}
	for at, n := 1, 0; n < index.MaxDim; n++ {
		x, end := number.ScanFloat32(text, at)
		if end == at || end != last && text[end] != ',' {
			break
		}
		dst = append(dst, x)
		if end == last {
			return dst, true
		}
		at = end + 1
		if text[at] == ' ' {
			at++
		}
	}
	return nil, false
}

// unwrap strips brackets, and calls such as "array(…, dtype=float32)".
func unwrap(text []byte) ([]byte, error) {
	if len(text) == 0 {
		return nil, ErrNotNumbers
	}
	if bytes.HasPrefix(text, []byte("array([")) || bytes.HasPrefix(text, []byte("tensor([")) {
		open := bytes.IndexByte(text, '[')
		text = text[open:max(open+1, bytes.LastIndexByte(text, ']')+1)]
	}
	for len(text) > 0 {
		closer, ok := closers[text[0]]
		if !ok {
			break
		}
		if text[len(text)-1] != closer {
			return nil, fmt.Errorf("has no closing %q: the cell may have been cut off, or needs quotes around it", closer)
		}
		text = bytes.TrimSpace(text[1 : len(text)-1])
	}
	return text, nil
}

var closers = map[byte]byte{'[': ']', '(': ')', '{': '}'}

func parseElement(b []byte) (float32, bool) {
	if n := len(b); n > 2 && b[n-1] == ')' && bytes.HasPrefix(b, []byte("np.")) { // np.float32(0.5)
		b = b[bytes.IndexByte(b, '(')+1 : n-1]
	} else if n > 2 && b[0] == b[n-1] && (b[0] == '"' || b[0] == '\'') {
		b = b[1 : n-1]
	}
	return ParseFloat(b)
}

// ParseFloat parses a vector element. One too large becomes infinite, which a schema then refuses.
func ParseFloat(b []byte) (float32, bool) {
	if x, end := number.ScanFloat32(b, 0); end == len(b) && end > 0 {
		return x, true
	}
	x, err := strconv.ParseFloat(string(b), 32)
	return float32(x), err == nil || errors.Is(err, strconv.ErrRange)
}

// AsFloat returns a numeric field value as a vector element.
func AsFloat(v any) float32 {
	switch v := v.(type) {
	case float64:
		return float32(v)
	case int64:
		return float32(v)
	}
	x, _ := ParseFloat(fmt.Append(nil, v)) // an integer too large for int64
	return x
}
