package fields

import (
	"iter"
	"maps"
	"slices"
)

// Kept stands in for the value of a field that a write leaves as it was.
type Kept uint8

const (
	// Unchanged is for a field that has a value, which the write does not repeat.
	Unchanged Kept = iota + 1
	// UnchangedOrNull is for a field whose source writes null both for a value that it has removed and for one that stays.
	UnchangedOrNull
)

// AppendValueless adds to dst what Append leaves out of f: the names that are missing or Kept.
func AppendValueless(dst []byte, f map[string]any) ([]byte, error) {
	f, err := Flatten(f)
	if err != nil {
		return dst, err
	}
	names := map[string]any{}
	for name, v := range f {
		if kept, _ := v.(Kept); missing(v) {
			names[name] = uint8(kept)
		}
	}
	return Append(dst, names)
}

// DecodeValueless adds to f, which may be nil, the names that AppendValueless wrote.
func DecodeValueless(b []byte, f map[string]any) (map[string]any, error) {
	names, err := Decode(b, nil)
	if err != nil || names == nil {
		return f, err
	}
	for name, v := range names {
		switch v {
		case int64(0):
			names[name] = nil
		case int64(Unchanged), int64(UnchangedOrNull):
			names[name] = Kept(v.(int64))
		default:
			return nil, errEncoding
		}
	}
	maps.Copy(names, f)
	return names, nil
}

// Removed returns, in order, the names that a flat patch removes.
func Removed(patch map[string]any) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(patch)), func(name string) bool { return !missing(patch[name]) })
}

// objectsOf yields the names of the objects that a field is a member of: "a" and "a.b" for "a.b.c".
func objectsOf(name string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for i := range min(len(name), maxPrefix+1) {
			if name[i] == '.' && !yield(name[:i]) {
				return
			}
		}
	}
}

// Patch returns a row's fields after a flat patch, as JSON Merge Patch would: a name in the patch takes the place of an
// object of that name, and a member that of anything but an object. It may change old.
func Patch(old, patch map[string]any) map[string]any {
	for name, v := range patch {
		for object := range objectsOf(name) {
			if !missing(v) {
				delete(old, object)
			}
		}
	}
	patched := make(map[string]any, len(old)+len(patch))
	for name, v := range old {
		if _, replaced := covering(patch, name); !replaced {
			patched[name] = v
		}
	}
	maps.Copy(patched, patch)
	return patched
}

// covering returns the name in f that stands for a field: its own, or that of an object that it is in.
func covering(f map[string]any, field string) (string, bool) {
	if _, ok := f[field]; ok {
		return field, true
	}
	for object := range objectsOf(field) {
		if _, ok := f[object]; ok {
			return object, true
		}
	}
	return "", false
}

// Fill returns a flat update's fields, with the values from old for those that are Kept. Lacking says that old had
// none for one of them, and unsure that it had one for a field that may have been removed.
func Fill(old, update map[string]any) (filled map[string]any, lacking, unsure bool) {
	filled, kept := map[string]any{}, map[string]any{}
	for name, v := range update {
		if _, isKept := v.(Kept); isKept {
			kept[name] = v
		} else {
			filled[name] = v
		}
	}
	found := map[string]bool{}
	for field, v := range old {
		if name, ok := covering(kept, field); ok && missing(filled[field]) {
			filled[field], found[name], unsure = v, true, unsure || kept[name] == UnchangedOrNull
		}
	}
	return filled, len(found) < len(kept), unsure
}
