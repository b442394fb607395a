package fields

import (
	"encoding/binary"
	"fmt"
	"math"
	"slices"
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
	tagList              // a text that holds the members, each a text
)

// The years 0 to 9999, which is what RFC 3339 can write, in seconds since the Unix epoch.
const (
	minSeconds = -62167219200
	maxSeconds = 253402300799
)

// Append adds the encoding of f to dst. Equal fields give equal bytes, and no fields give none.
//
// Values may be bool, any integer or float type, string, time.Time, []string, or []any of strings.
// Nil and NaN mean "missing" and are left out. Infinities, and times outside the years 0 to 9999,
// are errors, because no JSON reply could carry them. After an error dst has its old length.
func Append(dst []byte, f map[string]any) ([]byte, error) {
	const namesOnStack = 16 // a row with more fields costs an allocation
	names := make([]string, 0, namesOnStack)
	for name, v := range f {
		if !missing(v) {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	out := dst
	for _, name := range names {
		if !utf8.ValidString(name) {
			return dst, fmt.Errorf("field name %.64q is not UTF-8", name)
		}
		var err error
		if out, err = appendValue(appendText(out, name), f[name]); err != nil {
			return dst, fmt.Errorf("field %.64q: %w", name, err)
		}
	}
	return out, nil
}

func missing(v any) bool {
	switch v := v.(type) {
	case float64:
		return math.IsNaN(v)
	case float32:
		return math.IsNaN(float64(v))
	}
	return v == nil
}

func appendValue(dst []byte, v any) ([]byte, error) {
	switch v := v.(type) {
	case bool:
		if v {
			return append(dst, tagTrue), nil
		}
		return append(dst, tagFalse), nil
	case int:
		return appendInt(dst, int64(v)), nil
	case int8:
		return appendInt(dst, int64(v)), nil
	case int16:
		return appendInt(dst, int64(v)), nil
	case int32:
		return appendInt(dst, int64(v)), nil
	case int64:
		return appendInt(dst, v), nil
	case uint:
		return appendUint(dst, uint64(v)), nil
	case uint8:
		return appendUint(dst, uint64(v)), nil
	case uint16:
		return appendUint(dst, uint64(v)), nil
	case uint32:
		return appendUint(dst, uint64(v)), nil
	case uint64:
		return appendUint(dst, v), nil
	case float32:
		return appendFloat(dst, float64(v))
	case float64:
		return appendFloat(dst, v)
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
		return appendList(dst, v)
	case []any:
		list := make([]string, len(v))
		for i, member := range v {
			text, ok := member.(string)
			if !ok {
				return nil, fmt.Errorf("list member %d is %T: a list holds only strings", i, member)
			}
			list[i] = text
		}
		return appendList(dst, list)
	}
	return nil, fmt.Errorf("unsupported type %T: use a bool, number, string, timestamp or list of strings", v)
}

func appendText(dst []byte, s string) []byte {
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

func appendList(dst []byte, list []string) ([]byte, error) {
	var members []byte
	for i, s := range list {
		if !utf8.ValidString(s) {
			return nil, fmt.Errorf("list member %d, %.64q, is not UTF-8", i, s)
		}
		members = appendText(members, s)
	}
	return append(binary.AppendUvarint(append(dst, tagList), uint64(len(members))), members...), nil
}
