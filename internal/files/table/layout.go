package table

import (
	"fmt"
	"maps"
	"math"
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
)

func (s Storage) String() string {
	return [...]string{"bool", "int", "uint", "float", "string", "list", "time", "time_ns"}[s]
}

// fits is the set of storages that hold a value exactly.
type fits uint8

func (f fits) first() Storage { return Storage(bits.TrailingZeros8(uint8(f))) }

// classify returns v in a row's usual types, where it fits, and the bytes it needs beyond its slot.
// A missing value fits nowhere.
func classify(name string, v any) (_ any, _ fits, extra int, _ error) {
	switch x := v.(type) {
	case nil:
		return nil, 0, 0, nil
	case bool:
		return v, 1 << StoreBool, 0, nil
	case int:
		return classify(name, int64(x))
	case int64:
		if x < 0 {
			return v, 1 << StoreInt, 0, nil
		}
		return v, 1<<StoreInt | 1<<StoreUint, 0, nil
	case float64:
		return v, 1 << StoreFloat, 0, nil
	case string:
		return v, 1 << StoreText, len(x), nil
	case []string:
		for _, s := range x {
			extra += len(s) + 5 // its offset and validity
		}
		return v, 1 << StoreTexts, extra, nil
	case uint64:
		if x > math.MaxInt64 {
			return v, 1 << StoreUint, 0, nil
		}
		return classify(name, int64(x))
	case time.Time:
		var f fits
		if time.UnixMicro(x.UnixMicro()).Equal(x) {
			f |= 1 << StoreMicros
		}
		if time.Unix(0, x.UnixNano()).Equal(x) {
			f |= 1 << StoreNanos
		}
		if f == 0 {
			return nil, 0, 0, fmt.Errorf("field %.64q: no Arrow timestamp holds %v: round it to microseconds", name, x)
		}
		return v, f, 0, nil
	}
	// The stored form of fields widens every other type, or says why it cannot.
	stored, err := fields.Append(nil, map[string]any{name: v})
	if err != nil {
		return nil, 0, 0, err
	}
	widened, err := fields.Decode(stored, nil)
	if err != nil {
		return nil, 0, 0, err
	}
	return classify(name, widened[name])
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
}

// Add takes one row's fields into account.
func (l *Layout) Add(row map[string]any) error {
	for name, v := range row {
		_, f, extra, err := classify(name, v)
		switch {
		case err != nil:
			return err
		case f == 0:
			continue
		case Reserved(name):
			return fmt.Errorf("a field cannot be called %q", name)
		}
		l.Values++
		l.Text += extra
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
// string or []string, or an int64 with the bits of an integer or the ticks of a time.
func (s Slot) Value(row map[string]any) any {
	v, f, _, _ := classify(s.Field, row[s.Field]) // Add has reported any error
	if f&(1<<s.Storage) == 0 || f&s.earlier != 0 {
		return nil
	}
	switch x := v.(type) {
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
