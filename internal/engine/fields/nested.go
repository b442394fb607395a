package fields

import (
	"fmt"
	"reflect"
	"slices"
)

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

// flatten returns f with the members of its objects as fields of their own. Without objects that is f itself.
func flatten(f map[string]any) (map[string]any, error) {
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
		} else if !missing(v) {
			if flat[name] != nil {
				return fmt.Errorf("field %.64q has two values", name)
			}
			flat[name] = v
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
