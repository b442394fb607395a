package arrowipc

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/jsonfile"
	"github.com/cairn-search/cairn/internal/files/table"
)

// What the parts of a row count towards a message's decoded size, beside 4 bytes for each vector
// element, the bytes of each string, and 1 for each column.
const (
	rowCost    = 128
	valueCost  = 64
	memberCost = 16
)

const (
	viewBytes   = 16
	inlineBytes = 12 // a string view holds a string of up to this length itself
	cachedTexts = 4096
)

// resolve follows dictionaries to value i. It returns nil if the value is null.
func (a *array) resolve(i int64) (*array, int64) {
	if i < 0 || i >= a.n {
		damaged("column %.64q has no value %d", a.name, i)
	}
	if a.code == typeNull || a.hasNulls && !a.bit(0, i) {
		return nil, 0
	}
	if a.values == nil {
		return a, i
	}
	key := a.integer(1, i)
	if key < 0 || key >= a.dict.len() {
		damaged("column %.64q refers to entry %d of a dictionary of %d", a.name, key, a.dict.len())
	}
	c, _ := slices.BinarySearch(a.dict.ends, key+1)
	chunk := &a.dict.chunks[c]
	return chunk.resolve(key - (a.dict.ends[c] - chunk.n))
}

func (a *array) bit(buffer int, i int64) bool { return a.buffers[buffer].at(i/8, 1)[0]>>(i%8)&1 != 0 }

// packed returns the bytes of n numbers from number i on.
func (a *array) packed(buffer int, i, n int64) []byte {
	size := int64(a.number.Size)
	return a.buffers[buffer].at(i*size, n*size)
}

func (a *array) integer(buffer int, i int64) int64 {
	return int64(a.number.Bits(a.packed(buffer, i, 1)))
}

// span returns where string or list i starts, and its length.
func (a *array) span(i int64) (start, n int64) {
	switch a.code {
	case typeFixedList:
		start, n = i*a.size, a.size
	case typeListView, typeLargeListView:
		start, n = a.integer(1, i), a.integer(2, i)
	default:
		start = a.integer(1, i)
		n = a.integer(1, i+1) - start
	}
	if start < 0 || n < 0 || len(a.children) > 0 && n > a.children[0].n-start {
		damaged("column %.64q has offsets out of order or out of range", a.name)
	}
	return start, n
}

// text returns string i, or false if it is longer than limit.
func (a *array) text(i, limit int64) ([]byte, bool) {
	var start, n, buffer int64
	switch a.code {
	case typeFixedBinary:
		return []byte(table.UUID(a.buffers[1].at(i*a.size, a.size))), true
	case typeStringView:
		view := a.buffers[1].at(i*viewBytes, viewBytes)
		n = int64(le.Uint32(view))
		if n <= inlineBytes {
			return view[4 : 4+n], true
		}
		buffer, start = 2+int64(le.Uint32(view[8:])), int64(le.Uint32(view[12:]))
		if buffer >= int64(len(a.buffers)) {
			damaged("column %.64q refers to a buffer that it does not have", a.name)
		}
	default:
		buffer = 2
		start, n = a.span(i)
	}
	if n > a.buffers[buffer].size-start {
		damaged("column %.64q has a string outside its data", a.name)
	}
	if n > limit {
		return nil, false
	}
	return a.buffers[buffer].at(start, n), true
}

// room bounds one field's value as it is read, since lists can share their members, and nulls take no bytes.
type room struct {
	meter *meter
	left  int64
}

// take counts bytes that the value needs at least when it is stored, and more that it needs in memory.
func (r *room) take(stored, inMemory int64) error {
	r.left -= stored
	if r.left < 0 {
		return table.ErrFieldTooBig
	}
	r.meter.add(inMemory)
	return nil
}

// value returns value i, which is resolved, as a field.
func (a *array) value(i int64, m *meter) (any, error) {
	return a.valueIn(&room{m, index.MaxFieldBytes}, i)
}

func (a *array) valueIn(r *room, i int64) (any, error) {
	switch {
	case a.kind == table.Other:
		return nil, fmt.Errorf("has the unsupported type %s", a.field)
	case a.kind == table.Bool:
		return a.bit(1, i), nil
	case a.code == typeDecimal:
		b := slices.Clone(a.buffers[1].at(i*a.size, a.size))
		slices.Reverse(b)
		return table.Decimal(b, int(a.scale)), nil
	case a.kind.Numeric():
		return a.number.Value(a.packed(1, i, 1)), nil
	case a.kind == table.Time && a.scale == 0:
		return table.Date(a.integer(1, i)), nil
	case a.kind == table.Time:
		return table.Timestamp(a.integer(1, i), a.scale), nil
	case a.kind == table.Text:
		text, ok := a.text(i, r.left)
		if !ok {
			return nil, table.ErrFieldTooBig
		}
		return string(text), r.take(int64(len(text)), int64(len(text)))
	case a.code == typeBinary:
		return a.json(r, i)
	case a.code == typeStruct:
		return a.object(r, i)
	case a.code == typeMap:
		return a.entries(r, i)
	}
	return a.list(r, i)
}

// member returns value i, or nil for null.
func (a *array) member(r *room, i int64) (any, error) {
	if values, at := a.resolve(i); values != nil {
		return values.valueIn(r, at)
	}
	return nil, nil
}

func (a *array) json(r *room, i int64) (any, error) {
	const textPerStored = jsonfile.MaxValueText / index.MaxFieldBytes
	text, ok := a.text(i, textPerStored*r.left)
	if !ok {
		return nil, table.ErrFieldTooBig
	}
	if err := r.take(int64(len(text))/textPerStored, jsonfile.CostPerByte*int64(len(text))); err != nil {
		return nil, err
	}
	return jsonfile.Value(text)
}

func (a *array) list(r *room, i int64) (_ any, err error) {
	start, n := a.span(i)
	if err := r.take(n, n*memberCost); err != nil {
		return nil, err
	}
	list := make([]any, n)
	for j := range list {
		if list[j], err = a.children[0].member(r, start+int64(j)); err != nil {
			return nil, err
		}
	}
	return table.List(list), nil
}

func (a *array) object(r *room, i int64) (any, error) {
	var object map[string]any
	for c := range a.children {
		if err := setMember(r, &object, a.children[c].name, &a.children[c], i); err != nil {
			return nil, err
		}
	}
	r.meter.add(valueCost)
	return table.Object(object), nil
}

// entries reads a map as an object.
func (a *array) entries(r *room, i int64) (any, error) {
	var object map[string]any
	start, n := a.span(i)
	for at := start; at < start+n; at++ {
		key, err := a.children[0].children[0].member(r, at)
		name, ok := key.(string)
		if err != nil || !ok {
			return nil, cmp.Or(err, errors.New("has a null key"))
		}
		if err := cmp.Or(r.take(1, 0), setMember(r, &object, name, &a.children[0].children[1], at)); err != nil {
			return nil, err
		}
	}
	return table.Object(object), nil
}

func setMember(r *room, object *map[string]any, name string, values *array, i int64) error {
	v, err := values.member(r, i)
	if err != nil || v == nil {
		r.meter.add(1)
		return err
	}
	return cmp.Or(r.take(1, valueCost), table.SetMember(object, name, v))
}
