package fields

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"
)

// A row's fields are stored in the byte order of their names, each as a name, a tag and a value.
// A text is a uvarint length and that many bytes. The tags are part of the stored formats.
const (
	tagFalse byte = iota // no value follows
	tagTrue              // no value follows
	tagInt               // a zigzag varint
	tagUint              // 8 bytes, little-endian; only above math.MaxInt64
	tagFloat             // 8 bytes, little-endian IEEE 754; finite
	tagText              // a text
	tagTime              // zigzag varint seconds since the Unix epoch, then uvarint nanoseconds
	tagTexts             // a list of strings: a text that holds the members, each a text

	// Format 1 has none of these, and the last two are found only inside a list.
	tagList   // any other list: a text that holds the members, each a tag and a value
	tagNull   // no value follows
	tagObject // a text that holds the members, as a row holds its fields
)

// The years 0 to 9999, which is what RFC 3339 can write, in seconds since the Unix epoch.
const (
	minSeconds = -62167219200
	maxSeconds = 253402300799
)

// Append adds the encoding of f to dst. Equal fields give equal bytes, and no fields give none.
//
// Values may be bool, any integer or float type, json.Number, string, time.Time, and slices and maps of those.
// A map's members become fields named "outer.inner", unless it is inside a list. Nil and NaN mean "missing", and
// are left out of everything but a list. Infinities, and times outside the years 0 to 9999, are errors, because
// no JSON reply could carry them. After an error dst has its old length.
func Append(dst []byte, f map[string]any) ([]byte, error) {
	f, err := Flatten(f)
	if err != nil {
		return dst, err
	}
	out, err := appendObject(dst, f, place{})
	if err != nil {
		return dst, err
	}
	return out, nil
}

func appendObject(dst []byte, object map[string]any, at place) ([]byte, error) {
	const namesOnStack = 16 // a row with more fields costs an allocation
	names := make([]string, 0, namesOnStack)
	for name, v := range object {
		if !missing(v) {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	for _, name := range names {
		if !utf8.ValidString(name) {
			return nil, fmt.Errorf("field name %.64q is not UTF-8", name)
		}
		dst = appendText(dst, name)
		start := len(dst)
		var err error
		dst, err = appendValue(dst, object[name], place{at.depth, at.nameBytes + len(name)})
		if err == nil && at.depth == 0 && dst[start] == tagList {
			err = checkNoneUnder(name, names)
		}
		if err != nil {
			return nil, fmt.Errorf("field %.64q: %w", name, err)
		}
	}
	return dst, nil
}

// checkNoneUnder refuses a list "a" beside a field "a.b", among sorted names. A filter on "a.b" looks inside the
// list, and an index has room for only one of the two.
func checkNoneUnder(list string, names []string) error {
	at, _ := slices.BinarySearch(names, list+".")
	if at < len(names) && strings.HasPrefix(names[at], list+".") {
		return fmt.Errorf("it is a list, so the row cannot also have the field %.64q", strings.Clone(names[at]))
	}
	return nil
}

func missing(v any) bool {
	switch v := v.(type) {
	case float64:
		return math.IsNaN(v)
	case float32:
		return math.IsNaN(float64(v))
	case Kept:
		return true
	}
	return v == nil
}

func appendValue(dst []byte, v any, at place) ([]byte, error) {
	if missing(v) {
		return append(dst, tagNull), nil
	}
	switch v := v.(type) {
	case bool:
		if v {
			return append(dst, tagTrue), nil
		}
		return append(dst, tagFalse), nil
	case int, int8, int16, int32, int64:
		return appendInt(dst, reflect.ValueOf(v).Int()), nil
	case uint, uint8, uint16, uint32, uint64:
		return appendUint(dst, reflect.ValueOf(v).Uint()), nil
	case float32:
		return appendFloat(dst, Widen(v))
	case float64:
		return appendFloat(dst, v)
	case json.Number:
		n, err := number(v)
		if err != nil {
			return nil, err
		}
		return appendValue(dst, n, at)
	case string:
		if !utf8.ValidString(v) {
			return nil, fmt.Errorf("%.64q is not UTF-8", v)
		}
		return appendText(append(dst, tagText), v), nil
	case time.Time:
		if s := v.Unix(); s < minSeconds || s > maxSeconds {
			return nil, fmt.Errorf("the year %d is outside 0 to 9999", v.UTC().Year())
		}
		dst = binary.AppendVarint(append(dst, tagTime), v.Unix())
		return binary.AppendUvarint(dst, uint64(v.Nanosecond())), nil
	case []string:
		return appendTexts(dst, v)
	}
	return appendNested(dst, v, at)
}

// Widen returns the float64 that prints as v does. Whoever wrote the float32 4.7 meant 4.7, and not 4.699999809.
func Widen(v float32) float64 {
	var digits [24]byte
	wide, _ := strconv.ParseFloat(string(strconv.AppendFloat(digits[:0], float64(v), 'e', -1, 32)), 64) // it has just been printed
	return wide
}

// number returns an int64 or a uint64 if the text is one, and otherwise the nearest float64.
func number(text json.Number) (any, error) {
	if i, err := text.Int64(); err == nil {
		return i, nil
	}
	if u, err := strconv.ParseUint(string(text), 10, 64); err == nil {
		return u, nil
	}
	f, err := text.Float64()
	if errors.Is(err, strconv.ErrRange) {
		return nil, fmt.Errorf("%.64s is too large for a 64-bit float", text)
	} else if err != nil {
		return nil, fmt.Errorf("%.64q is not a number", text)
	}
	return f, nil
}

func appendText[T string | []byte](dst []byte, s T) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(s))), s...)
}

func appendInt(dst []byte, v int64) []byte { return binary.AppendVarint(append(dst, tagInt), v) }

func appendUint(dst []byte, v uint64) []byte {
	if v <= math.MaxInt64 {
		return appendInt(dst, int64(v))
	}
	return binary.LittleEndian.AppendUint64(append(dst, tagUint), v)
}

func appendFloat(dst []byte, v float64) ([]byte, error) {
	if math.IsInf(v, 0) {
		return nil, fmt.Errorf("%v is not a finite number", v)
	}
	return binary.LittleEndian.AppendUint64(append(dst, tagFloat), math.Float64bits(v)), nil
}

func appendTexts(dst []byte, list []string) ([]byte, error) {
	var members []byte
	for i, s := range list {
		if !utf8.ValidString(s) {
			return nil, fmt.Errorf("list member %d, %.64q, is not UTF-8", i, s)
		}
		members = appendText(members, s)
	}
	return appendText(append(dst, tagTexts), members), nil
}

const (
	// MaxNesting bounds how deep lists and objects lie inside one another.
	MaxNesting = 32
	// maxPrefix bounds the dotted name of an object, since the name of each member repeats it.
	maxPrefix = 256
)

// ErrNesting is the error for a value that is nested too deep.
var ErrNesting = fmt.Errorf("lists and objects are nested more than %d deep", MaxNesting)

// Prefix returns what the names of an object's members start with: they are "outer.inner".
func Prefix(name string) (prefix string, _ error) {
	if len(name) > maxPrefix {
		return "", fmt.Errorf("the name of nested column %.40q… is over the limit of %d bytes", name, maxPrefix)
	}
	return name + ".", nil
}

// place is where a value lies in its row: inside how many lists and objects, and under how long a dotted name.
type place struct{ depth, nameBytes int }

// Flatten returns f with the members of its objects as fields of their own. Without objects that is f itself.
func Flatten(f map[string]any) (map[string]any, error) {
	for _, v := range f {
		if _, ok := asObject(v); ok {
			flat := make(map[string]any, len(f))
			return flat, addMembers(flat, "", f, 0)
		}
	}
	return f, nil
}

func addMembers(flat map[string]any, prefix string, object map[string]any, depth int) error {
	if depth > MaxNesting {
		return ErrNesting
	}
	for name, v := range object {
		name = prefix + name
		if inner, ok := asObject(v); ok {
			prefix, err := Prefix(name)
			if err == nil {
				err = addMembers(flat, prefix, inner, depth+1)
			}
			if err != nil {
				return err
			}
		} else if missing(flat[name]) {
			flat[name] = v
		} else if !missing(v) {
			return fmt.Errorf("field %.64q has two values", name)
		}
	}
	return nil
}

// asObject returns the members of any map whose keys are strings.
func asObject(v any) (map[string]any, bool) {
	if object, ok := v.(map[string]any); ok {
		return object, true
	}
	m := reflect.ValueOf(v)
	if m.Kind() != reflect.Map || m.Type().Key().Kind() != reflect.String {
		return nil, false
	}
	object := make(map[string]any, m.Len())
	for key, member := range m.Seq2() {
		object[key.String()] = member.Interface()
	}
	return object, true
}

// asList returns the members of any slice or array, but for one of bytes, which is seldom meant as numbers.
func asList(v any) ([]any, bool) {
	if list, ok := v.([]any); ok {
		return list, true
	}
	s := reflect.ValueOf(v)
	if s.Kind() != reflect.Slice && s.Kind() != reflect.Array || s.Type().Elem().Kind() == reflect.Uint8 {
		return nil, false
	}
	list := make([]any, s.Len())
	for i := range list {
		list[i] = s.Index(i).Interface()
	}
	return list, true
}

// appendNested appends a list, or an object that is inside one.
func appendNested(dst []byte, v any, at place) ([]byte, error) {
	if at.depth == MaxNesting {
		return nil, ErrNesting
	}
	if list, ok := asList(v); ok {
		return appendList(dst, list, place{at.depth + 1, at.nameBytes})
	}
	object, ok := asObject(v)
	switch {
	case !ok:
		return nil, fmt.Errorf("unsupported type %T: use a bool, number, string, time, list or map with string keys", v)
	case at.nameBytes > maxPrefix:
		return nil, fmt.Errorf("the dotted name of an object is over the limit of %d bytes", maxPrefix)
	}
	members, err := appendObject(nil, object, place{at.depth + 1, at.nameBytes + len(".")})
	return appendText(append(dst, tagObject), members), err
}

func appendList(dst []byte, list []any, at place) (_ []byte, err error) {
	if texts, ok := Texts(list); ok {
		return appendTexts(dst, texts)
	}
	var members []byte
	for i, member := range list {
		if members, err = appendValue(members, member, at); err != nil {
			return nil, fmt.Errorf("list member %d: %w", i, err)
		}
	}
	return appendText(append(dst, tagList), members), nil
}

// Texts returns a list as the []string that it is stored as, if it holds nothing but strings.
func Texts(list []any) ([]string, bool) {
	if slices.ContainsFunc(list, func(member any) bool { _, ok := member.(string); return !ok }) {
		return nil, false
	}
	texts := make([]string, len(list))
	for i, member := range list {
		texts[i] = member.(string)
	}
	return texts, true
}
