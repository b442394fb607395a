package arrowipc

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/files/input"
	"github.com/cairn-search/cairn/internal/files/table"
)

// Slot numbers and type codes here and in the other files come from Arrow's Schema.fbs,
// Message.fbs and File.fbs.
const (
	typeNull = iota + 1
	typeInt
	typeFloat
	typeBinary
	typeString
	typeBool
	typeDecimal
	typeDate
	typeTime
	typeTimestamp
	typeInterval
	typeList
	typeStruct
	typeUnion
	typeFixedBinary
	typeFixedList
	typeMap
	typeDuration
	typeLargeBinary
	typeLargeString
	typeLargeList
	typeRunEnd
	typeBinaryView
	typeStringView
	typeListView
	typeLargeListView
)

// types gives each type's name, its buffers in a record batch, and the size of its offsets.
var types = [...]struct {
	name    string
	buffers int
	offsets int
}{
	typeNull: {"null", 0, 0}, typeInt: {"int", 2, 0}, typeFloat: {"float", 2, 0}, typeBool: {"bool", 2, 0},
	typeDecimal: {"decimal", 2, 0}, typeDate: {"date", 2, 0}, typeTime: {"time", 2, 0},
	typeTimestamp: {"timestamp", 2, 0}, typeInterval: {"interval", 2, 0}, typeDuration: {"duration", 2, 0},
	typeBinary: {"binary", 3, 4}, typeLargeBinary: {"large_binary", 3, 8}, typeBinaryView: {"binary_view", 2, 0},
	typeString: {"string", 3, 4}, typeLargeString: {"large_string", 3, 8}, typeStringView: {"string_view", 2, 0},
	typeFixedBinary: {"fixed_size_binary", 2, 0}, typeFixedList: {"fixed_size_list", 1, 0},
	typeList: {"list", 2, 4}, typeLargeList: {"large_list", 2, 8},
	typeListView: {"list_view", 3, 4}, typeLargeListView: {"large_list_view", 3, 8},
	typeStruct: {"struct", 1, 0}, typeUnion: {"union", 1, 0}, typeMap: {"map", 2, 4}, typeRunEnd: {"run_end_encoded", 0, 0},
}

// field is a column, or a part of a nested one.
type field struct {
	name     string
	code     int64
	kind     table.Kind
	buffers  int
	number   table.Number // of a number, or of the integer that stands for a value or an offset
	size     int64        // members of a fixed-size list, or bytes of a value
	scale    int64        // decimal places, or ticks a second, where 0 means days
	children []*field

	// A dictionary-encoded field has only these, its name, its kind, and its indices' type in number.
	values *field
	dictID int64
}

func (f *field) String() string {
	switch {
	case f.values != nil:
		return "dictionary of " + f.values.String()
	case f.code == typeInt || f.code == typeFloat:
		return f.number.String()
	case len(f.children) == 1 && f.code != typeStruct:
		return types[f.code].name + " of " + f.children[0].String()
	}
	return types[f.code].name
}

type schema struct {
	fields       []*field
	dictionaries map[int64]*field
	metadata     map[string]string

	// Flatbuffers can share their parts, so a small schema could unfold without end.
	fieldsLeft, textLeft int
}

func parseSchema(o object) *schema {
	if o.number(0, 2, 0) != 0 {
		input.Fail(errors.New("big-endian Arrow data is not supported"))
	}
	s := &schema{fieldsLeft: min(table.MaxColumns, len(o.buf)/4), textLeft: 4 * len(o.buf)}
	o.each(1, func(f object) { s.fields = append(s.fields, s.parseField(f, 0)) })
	o.each(2, func(pair object) {
		if key := pair.bytes(0); string(key) == table.PandasKey || string(key) == table.ExportKey {
			if s.metadata == nil {
				s.metadata = map[string]string{}
			}
			s.metadata[string(key)] = s.text(pair.bytes(1))
		}
	})
	return s
}

func (s *schema) spend(n int) {
	s.textLeft -= n
	if s.textLeft < 0 {
		damaged("its schema repeats itself")
	}
}

func (s *schema) text(b []byte) string {
	s.spend(len(b))
	return string(b)
}

func (s *schema) parseField(o object, depth int) *field {
	s.fieldsLeft--
	if s.fieldsLeft < 0 || depth > fields.MaxNesting {
		input.Fail(fmt.Errorf("the Arrow schema is damaged, or over the limit of %d columns nested %d deep", table.MaxColumns, fields.MaxNesting))
	}
	f := &field{name: s.text(o.bytes(0)), code: o.number(2, 1, 0), kind: table.Other}
	if f.code < typeNull || f.code >= int64(len(types)) {
		damaged("column %.64q has the unknown type %d", f.name, f.code)
	}
	o.each(5, func(child object) { f.children = append(f.children, s.parseField(child, depth+1)) })
	f.parseType(o.child(3))
	switch extension := s.extension(o); {
	case f.code == typeFixedBinary && f.size == 16 && extension == "arrow.uuid":
		f.kind = table.Text
	case f.code == typeBinary && extension == jsonExtension:
		f.kind = table.Nested
	}

	encoding := o.child(4)
	if !encoding.present() {
		return f
	}
	indexed := &field{name: f.name, code: typeInt, kind: f.kind, buffers: 2, number: table.Int32, values: f, dictID: encoding.number(0, 8, 0)}
	if index := encoding.child(1); index.present() {
		indexed.number = integerType(index)
	}
	if s.dictionaries == nil {
		s.dictionaries = map[int64]*field{}
	}
	if other := s.dictionaries[indexed.dictID]; other != nil && (other.kind != f.kind || other.code != f.code) {
		damaged("dictionary %d has two types", indexed.dictID)
	}
	s.dictionaries[indexed.dictID] = f
	return indexed
}

const (
	extensionKey = "ARROW:extension:name"
	// jsonExtension marks values that no one Arrow type holds, written as JSON. Its storage is binary, so that a
	// program that does not know it refuses the column, and does not take it for text.
	jsonExtension = "cairn.json"
)

// extension returns the name of a field's extension type, if it is short enough to be one that we know.
func (s *schema) extension(o object) (name string) {
	const longest = 16
	o.each(6, func(pair object) {
		s.spend(4) // its offset
		if value := pair.bytes(1); string(pair.bytes(0)) == extensionKey && len(value) <= longest {
			name = string(value)
		}
	})
	return name
}

func integerType(t object) table.Number {
	n := table.Number{Class: 'u', Size: int(t.number(0, 4, 0) / 8)}
	if t.number(1, 1, 0) != 0 {
		n.Class = 'i'
	}
	if !n.Valid() || t.number(0, 4, 0)%8 != 0 {
		damaged("an integer type has %d bits", t.number(0, 4, 0))
	}
	return n
}

// pick returns the choice that a type's first slot, an enumeration, stands for.
func pick[T any](t object, absent int64, choices ...T) T {
	i := t.number(0, 2, absent)
	if i < 0 || i >= int64(len(choices)) {
		damaged("a type has the unknown unit %d", i)
	}
	return choices[i]
}

func (f *field) parseType(t object) {
	int64Type := table.Number{Class: 'i', Size: 8}
	f.buffers, f.number = types[f.code].buffers, table.Number{Class: 'i', Size: types[f.code].offsets}
	switch f.code {
	case typeNull:
		f.kind = table.Null
	case typeBool:
		f.kind = table.Bool
	case typeInt:
		f.kind, f.number = table.Int, integerType(t)
	case typeFloat:
		f.kind, f.number = table.Float, pick(t, 0, table.Float16, table.Float32, table.Float64)
	case typeDecimal:
		f.kind, f.scale, f.size = table.Float, t.number(1, 4, 0), t.number(2, 4, 128)/8
		if f.size < 4 || f.size > 32 {
			damaged("a decimal type has %d bytes", f.size)
		}
	case typeString, typeLargeString, typeStringView:
		f.kind = table.Text
	case typeDate:
		f.kind, f.number, f.scale = table.Time, pick(t, 1, table.Int32, int64Type), pick[int64](t, 1, 0, 1e3)
	case typeTimestamp:
		f.kind, f.number, f.scale = table.Time, int64Type, pick[int64](t, 0, 1, 1e3, 1e6, 1e9)
	case typeFixedBinary:
		f.size = t.number(0, 4, 0)
	case typeUnion:
		f.buffers = pick(t, 0, 1, 2)
	case typeFixedList:
		f.size = t.number(0, 4, 0)
		fallthrough
	case typeList, typeLargeList, typeListView, typeLargeListView:
		if len(f.children) != 1 || f.size < 0 {
			damaged("list column %.64q is malformed", f.name)
		}
		f.kind = table.ListOf(f.children[0].kind)
	case typeStruct:
		if !slices.ContainsFunc(f.children, func(member *field) bool { return member.kind == table.Other }) {
			f.kind = table.Nested
		}
	case typeMap:
		if len(f.children) != 1 || f.children[0].code != typeStruct || len(f.children[0].children) != 2 {
			damaged("map column %.64q is malformed", f.name)
		}
		if entry := f.children[0]; entry.children[0].kind == table.Text {
			f.kind = entry.kind
		}
	}
}

// flatten lists the columns, with a struct's members as "struct.member", and the path to each. See record.paths.
func (s *schema) flatten() (cols []table.Column, paths [][]int) {
	var add func(members []*field, prefix string, path []int)
	add = func(members []*field, prefix string, path []int) {
		for i, f := range members {
			path := append(slices.Clip(path), i)
			if f.code != typeStruct {
				cols, paths = append(cols, table.Column{Name: prefix + f.name, Kind: f.kind, Type: f.String()}), append(paths, path)
				continue
			}
			prefix, err := fields.Prefix(prefix + f.name)
			if err != nil {
				input.Fail(err)
			}
			add(f.children, prefix, path)
		}
	}
	add(s.fields, "", nil)
	return cols, paths
}
