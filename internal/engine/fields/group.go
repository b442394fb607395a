package fields

import "slices"

// A Group is the rows in which a field has one value, as a filter judges equality: 1 and 1.0 are the same group.
// The empty Group is no group, which is what a row has whose field is missing or a list.
type Group string

// GroupOf returns the group of a field's value.
func GroupOf(value any) (Group, error) {
	key, err := keyOf(value)
	return Group(key), err
}

func groupOfKey(key []byte) Group {
	if len(key) == 0 || key[0] >= kindList {
		return ""
	}
	return Group(key)
}

// Group returns a row's group by a field. It reads the field's index, and not the row.
func (s *Set) Group(field string, row uint32) Group {
	c := s.column(field)
	if c == nil {
		return ""
	}
	rank := c.keys.len()
	if c.dense() {
		rank = c.ranks.at(int(row))
	} else {
		c.ranksOf(row, func(lowest int) bool {
			rank = lowest
			return false
		})
	}
	if uint(rank) >= uint(c.keys.len()) {
		return ""
	}
	return groupOfKey(c.keys.at(rank))
}

// Group returns a row's group by a field.
func (t *Tail) Group(field string, row uint32) Group {
	for s := (scanner{rest: t.Row(int(row))}); s.next(); {
		if string(s.name) == field && !s.isList() {
			return Group(s.appendKey(nil))
		}
	}
	return ""
}

// InGroup returns a filter that passes the rows of one group that f passes. The filter f may be nil.
func (f *Filter) InGroup(field string, g Group) *Filter {
	return f.and(condition(field, only([]byte(g))))
}

// InOtherGroups is InGroup for every group but some.
func (f *Filter) InOtherGroups(field string, groups []Group) *Filter {
	c, from := condition(field), []byte{kindBool}
	for _, g := range slices.Sorted(slices.Values(groups)) {
		c.keys, from = append(c.keys, interval{from, []byte(g)}), after([]byte(g))
	}
	c.keys = append(c.keys, interval{from, []byte{kindList}})
	return f.and(c)
}
