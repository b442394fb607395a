package arrowipc

import (
	"fmt"
	"strconv"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/table"
)

// record is a row of a batch, as a table.Record.
type record struct {
	batch *batch
	row   int64
	paths [][]int // for each column, its number in the batch and then in each struct that it is in
	meter *meter
}

// find returns the array that holds a column and the row's place in it, or nil if a struct is null.
func (r *record) find(col int) (*array, int64) {
	path := r.paths[col]
	a, i := &r.batch.columns[path[0]], r.row
	for _, child := range path[1:] {
		a, i = a.resolve(i)
		if a == nil {
			return nil, 0
		}
		a = &a.children[child]
	}
	return a, i
}

func (r *record) resolve(col int) (*array, int64) {
	if a, i := r.find(col); a != nil {
		return a.resolve(i)
	}
	return nil, 0
}

func (r *record) Value(col int) (any, error) {
	column, row := r.find(col)
	if column == nil {
		return nil, nil
	}
	a, i := column.resolve(row)
	if a == nil {
		return nil, nil
	}
	r.meter.add(valueCost)
	if column.dict == nil || a.kind != table.Text {
		return a.value(i, r.meter)
	}
	dict, key := column.dict, column.integer(1, row)
	if v, ok := dict.cache[key]; ok {
		r.meter.add(int64(len(v.(string))))
		return v, nil
	}
	v, err := a.value(i, r.meter)
	if err == nil && len(dict.cache) < cachedTexts && len(v.(string)) <= index.MaxIDBytes {
		if dict.cache == nil {
			dict.cache = map[int64]any{}
		}
		dict.cache[key] = v
	}
	return v, err
}

func (r *record) AppendID(dst []byte, col int) ([]byte, error) {
	a, i := r.resolve(col)
	switch {
	case a == nil:
		return dst, table.ErrNull
	case a.code == typeInt && a.number.Class == 'u':
		return strconv.AppendUint(dst, uint64(a.integer(1, i)), 10), nil
	case a.code == typeInt:
		return strconv.AppendInt(dst, a.integer(1, i), 10), nil
	case a.code == typeFloat:
		return table.AppendFloatID(dst, a.number.Float(a.packed(1, i, 1)), a.number)
	case a.kind == table.Text:
		text, ok := a.text(i, index.MaxIDBytes)
		if !ok {
			return dst, fmt.Errorf("is over the limit of %d bytes", index.MaxIDBytes)
		}
		r.meter.add(int64(len(text)))
		return append(dst, text...), nil
	}
	v, err := a.value(i, r.meter)
	if err != nil {
		return dst, err
	}
	return table.AppendID(dst, v)
}

func (r *record) AppendFloats(dst []float32, col int) ([]float32, error) {
	a, i := r.resolve(col)
	switch {
	case a == nil:
		return dst, table.ErrNull
	case a.kind.Numeric():
		return a.appendFloats(dst, i, 1)
	case a.kind == table.Text:
		text, ok := a.text(i, table.MaxVectorText)
		if !ok {
			return dst, table.ErrTooLong
		}
		return table.AppendVector(dst, text)
	case a.kind != table.Numbers:
		return dst, table.ErrNotNumbers
	}
	start, n := a.span(i)
	if n > index.MaxDim {
		return dst, table.ErrTooLong
	}
	r.meter.add(4 * n)
	return a.children[0].appendFloats(dst, start, n)
}

// appendFloats appends n numbers from number start on.
func (a *array) appendFloats(dst []float32, start, n int64) ([]float32, error) {
	if !a.hasNulls && a.values == nil && a.code != typeDecimal {
		return a.number.AppendFloats(dst, a.packed(1, start, n)), nil
	}
	for j := range n {
		numbers, i := a.resolve(start + j)
		switch {
		case numbers == nil:
			return dst, table.NullElement(int(j))
		case numbers.code == typeDecimal:
			v, _ := numbers.value(i, nil) // a decimal always has a value
			dst = append(dst, table.AsFloat(v))
		default:
			dst = numbers.number.AppendFloats(dst, numbers.packed(1, i, 1))
		}
	}
	return dst, nil
}
