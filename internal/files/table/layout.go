package table

import (
	"fmt"
	"maps"
	"math/bits"
	"slices"
	"time"

	"github.com/cairn-search/cairn/internal/engine/fields"
)

// Storage is the type of a column that we write.
type Storage uint8

// The types of column that fields are written in.
const (
	StoreBool Storage = iota
	StoreInt
	StoreUint
	StoreFloat
	StoreText
	StoreTexts
	StoreMicros
	StoreNanos
	StoreBools
	StoreInts
	StoreFloats
	StoreJSON // any other list, as AppendJSON writes it
)

func (s Storage) String() string {
	return [...]string{"bool", "int", "uint", "float", "string", "list", "time", "time_ns", "bools", "ints", "floats", "json"}[s]
}

// fits is the set of storages that hold a value exactly.
type fits uint16

func (f fits) first() Storage { return Storage(bits.TrailingZeros16(uint16(f))) }

// Plain returns fields in the types that an index gives back, with the members of objects as fields of their own.
// Usually that is f itself.
func Plain(f map[string]any) (map[string]any, error) {
	for _, v := range f {
		switch v.(type) {
		case nil, bool, int64, float64, string, []string, time.Time:
			continue
		}
		stored, err := fields.Append(nil, f)
		if err != nil {
			return nil, err
		}
		return fields.Decode(stored, nil)
	}
	return f, nil
}

// classify returns where a plain value fits, and the bytes that it needs beyond its slot. Nil fits nowhere.
func classify(v any) (_ fits, extra int, _ error) {
	switch x := v.(type) {
	case bool:
		return 1 << StoreBool, 0, nil
	case int64:
		if x < 0 {
			return 1 << StoreInt, 0, nil
		}
		return 1<<StoreInt | 1<<StoreUint, 0, nil
	case uint64:
		return 1 << StoreUint, 0, nil
	case float64:
		return 1 << StoreFloat, 0, nil
	case string:
		return 1 << StoreText, len(x), nil
	case time.Time:
		f, err := classifyTime(x)
		return f, 0, err
	case []string:
		for _, s := range x {
			extra += len(s) + 5 // its offset and validity
		}
		if len(x) == 0 {
			return 1<<StoreTexts | 1<<StoreBools | 1<<StoreInts | 1<<StoreFloats | 1<<StoreJSON, len("[]"), nil
		}
		return 1 << StoreTexts, extra, nil
	case []any:
		if storage := listStorage(x); storage != StoreJSON {
			return 1 << storage, 9 * len(x), nil // each value and its validity
		}
		return 1 << StoreJSON, len(AppendJSON(nil, x)), nil
	}
	return 0, 0, nil
}

func classifyTime(t time.Time) (f fits, _ error) {
	if time.UnixMicro(t.UnixMicro()).Equal(t) {
		f |= 1 << StoreMicros
	}
	if time.Unix(0, t.UnixNano()).Equal(t) {
		f |= 1 << StoreNanos
	}
	if f == 0 {
		return 0, fmt.Errorf("no Arrow timestamp holds %v: round it to microseconds", t)
	}
	return f, nil
}

func listStorage(list []any) Storage {
	switch {
	case all[bool](list):
		return StoreBools
	case all[int64](list):
		return StoreInts
	case all[float64](list):
		return StoreFloats
	}
	return StoreJSON
}

func all[T any](list []any) bool {
	return !slices.ContainsFunc(list, func(member any) bool { _, ok := member.(T); return !ok })
}

// Layout works out the columns that hold a set of rows' fields without changing a value. A field
// takes more than one column if no one type holds all its values.
type Layout struct {
	fields map[string][]fits // for each column, the storages that still suit all its values
	Size
}

// Size bounds the room that a layout's values take.
type Size struct {
	Columns int
	Names   int // bytes in the columns' names
	Values  int
	Text    int // bytes in strings and lists
	JSON    int // those of them that are JSON
}

// Add takes one row's plain fields into account.
func (l *Layout) Add(row map[string]any) error {
	for name, v := range row {
		f, extra, err := classify(v)
		switch {
		case err != nil:
			return fmt.Errorf("field %.64q: %w", name, err)
		case f == 0:
			continue
		}
		l.Values++
		l.Text += extra
		if f&(1<<StoreJSON) != 0 {
			l.JSON += extra
		}
		cols := l.fields[name]
		if i := slices.IndexFunc(cols, func(col fits) bool { return col&f != 0 }); i >= 0 {
			cols[i] &= f
			continue
		}
		if l.fields == nil {
			l.fields = map[string][]fits{}
		}
		l.fields[name] = append(cols, f)
		l.Columns++
		l.Names += len(name)
	}
	return nil
}

// Slot is one column of a layout.
type Slot struct {
	Field   string
	Column  string // its name in the output
	Storage Storage
	earlier fits // the field's earlier columns, which have first pick
}

// Slots returns the columns in order of name. Each is named after its field.
func (l *Layout) Slots() []Slot {
	slots := make([]Slot, 0, l.Columns)
	for _, name := range slices.Sorted(maps.Keys(l.fields)) {
		var earlier fits
		for _, col := range l.fields[name] {
			slots = append(slots, Slot{Field: name, Column: name, Storage: col.first(), earlier: earlier})
			earlier |= 1 << col.first()
		}
	}
	return slots
}

// Value returns what this column holds of a row that was added to the layout: nil, a bool, float64,
// string or []any of those, the []byte of JSON, or an int64 with the bits of an integer or the ticks of a time.
func (s Slot) Value(row map[string]any) any {
	v := row[s.Field]
	f, _, _ := classify(v) // Add has reported any error
	if f&(1<<s.Storage) == 0 || f&s.earlier != 0 {
		return nil
	}
	if s.Storage == StoreJSON {
		return AppendJSON(nil, v)
	}
	switch x := v.(type) {
	case []string:
		list := make([]any, len(x))
		for i, member := range x {
			list[i] = member
		}
		return list
	case uint64:
		return int64(x)
	case time.Time:
		if s.Storage == StoreNanos {
			return x.UnixNano()
		}
		return x.UnixMicro()
	}
	return v
}
