// Package fieldmodel is the plain model that tests hold fields and filters to: the language of docs/filters.md,
// applied to Go values with no keys or indexes, and random rows and filters to try it on.
package fieldmodel

import (
	"math/big"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Object is a row's fields, or a filter.
type Object = map[string]any

// Passes reports whether a row passes a filter. The filters inside $and and $or are an []Object.
func Passes(filter Object, id string, row Object) bool {
	return passes(filter, func(name string) field { return lookUp(name, id, row) })
}

// passes is given what each name stands for. Inside an $elemMatch, the empty name is the member itself.
func passes(filter Object, fields func(name string) field) bool {
	for key, arg := range filter {
		var ok bool
		switch {
		case key == "$and":
			ok = !slices.ContainsFunc(arg.([]Object), func(f Object) bool { return !passes(f, fields) })
		case key == "$or":
			ok = slices.ContainsFunc(arg.([]Object), func(f Object) bool { return passes(f, fields) })
		case key == "$not":
			ok = !passes(arg.(Object), fields)
		case allowedOrders[key] != nil:
			ok = fields("").within(filter)
		case strings.HasPrefix(key, "$"):
			ok = fields("").meets(Object{key: arg})
		default:
			ok = fields(key).meets(arg)
		}
		if !ok {
			return false
		}
	}
	return true
}

// field is what a name stands for in a row.
type field struct {
	exists  bool
	scalars []any
	members []any // of the lists that lie there
}

// idText is an id, which compares as text even if it reads as a time.
type idText string

func lookUp(name, id string, row Object) (f field) {
	if name != "id" || row["id"] != nil {
		for key, v := range row {
			f.gather(name, key, v)
		}
		return f
	}
	f = field{exists: true, scalars: []any{idText(id)}}
	if n, err := strconv.ParseInt(id, 10, 64); err == nil && strconv.FormatInt(n, 10) == id {
		f.scalars = append(f.scalars, n)
	}
	return f
}

// gather takes in a value that lies at a dotted path.
func (f *field) gather(name, path string, value any) {
	if value == nil {
		return
	}
	f.exists = f.exists || path == name || strings.HasPrefix(path, name+".")
	switch v := value.(type) {
	case Object:
		for key, member := range v {
			f.gather(name, path+"."+key, member)
		}
	case []any:
		outer := f.members
		for _, member := range v {
			f.gather(name, path, member)
		}
		if path == name { // a list in the list is one member
			f.members = slices.Concat(outer, v)
		}
	case []string:
		list := make([]any, len(v))
		for i := range v {
			list[i] = v[i]
		}
		f.gather(name, path, list)
	default:
		if path == name {
			f.scalars = append(f.scalars, v)
		}
	}
}

func (f field) meets(test any) bool {
	ops, ok := test.(Object)
	if !ok {
		return !f.exists && test == nil || f.within(Object{"$lte": test, "$gte": test})
	}
	for op, arg := range ops {
		switch op {
		case "$eq", "$ne", "$not":
			ok = f.meets(arg) == (op == "$eq")
		case "$in", "$nin":
			ok = slices.ContainsFunc(arg.([]any), f.meets) == (op == "$in")
		case "$exists":
			ok = f.exists == arg
		case "$elemMatch":
			ok = slices.ContainsFunc(f.members, func(member any) bool {
				return passes(arg.(Object), func(name string) field {
					return lookUp(strings.TrimSuffix("member."+name, "."), "", Object{"member": member})
				})
			})
		default:
			ok = f.within(ops)
		}
		if !ok {
			return false
		}
	}
	return true
}

var allowedOrders = map[string][]int{"$gt": {1}, "$gte": {0, 1}, "$lt": {-1}, "$lte": {-1, 0}}

// within reports whether one value meets all the bounds among some operators.
func (f field) within(ops Object) bool {
	allTimes := true
	for op, bound := range ops {
		_, isTime := asTime(bound)
		allTimes = allTimes && (isTime || allowedOrders[op] == nil)
	}
	return slices.ContainsFunc(f.scalars, func(v any) bool {
		if t, isTime := asTime(v); isTime && allTimes {
			v = t
		}
		for op, bound := range ops {
			if allowed := allowedOrders[op]; allowed != nil {
				if order, ok := compare(v, bound); !ok || !slices.Contains(allowed, order) {
					return false
				}
			}
		}
		return true
	})
}

// asTime reads the only form of time that the generator writes.
func asTime(v any) (time.Time, bool) {
	text, _ := v.(string)
	t, err := time.Parse(time.RFC3339, text)
	return t, err == nil
}

func compare(value, operand any) (order int, ok bool) {
	text, isText := operand.(string)
	switch v := value.(type) {
	case bool:
		return 0, operand == v
	case string:
		return strings.Compare(v, text), isText
	case idText:
		return strings.Compare(string(v), text), isText
	case time.Time:
		t, isTime := asTime(operand)
		return v.Compare(t), isTime
	}
	a, b := exactly(value), exactly(operand)
	if a == nil || b == nil {
		return 0, false
	}
	return a.Cmp(b), true
}

// Group returns the same text for values that a filter takes as equal, and none for a missing value or a list.
func Group(value any) string {
	if t, isTime := asTime(value); isTime {
		value = t
	}
	switch v := value.(type) {
	case bool:
		return strconv.FormatBool(v)
	case string:
		return strconv.Quote(v)
	case time.Time:
		return v.UTC().String()
	}
	if n := exactly(value); n != nil {
		ratio, _ := n.Rat(nil)
		return ratio.String()
	}
	return ""
}

func exactly(v any) *big.Float {
	switch v := v.(type) {
	case int64:
		return new(big.Float).SetInt64(v)
	case uint64:
		return new(big.Float).SetUint64(v)
	case float64:
		return big.NewFloat(v)
	case exponent:
		return big.NewFloat(float64(v))
	}
	return nil
}
