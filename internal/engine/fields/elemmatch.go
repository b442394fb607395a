package fields

import (
	"bytes"
	"math"
	"slices"
	"strings"

	"github.com/cairn-search/cairn/internal/engine/bitset"
)

// The indexes do not say which member of a list has a key. So they only find the rows that could pass an $elemMatch, and
// each of those is then read.

func bindElemMatch(src source, f *Filter, w *watch) node {
	rows := src.Len()
	candidates := bind(src, f.loosened(), w)
	if candidates.plan().most == 0 {
		return newConstant(f.negated, rows)
	}
	// Its costs are so high that an $and always goes by the candidates, and only ever calls its match.
	reads := &elemMatch{src: src, filter: f, stats: stats{most: rows, guess: float64(rows), listCost: math.MaxInt, fillCost: math.MaxInt}}
	var n node = newAnd([]node{candidates, w.over(reads)}, rows)
	if f.negated {
		n = newNot(n, rows)
	}
	return n
}

// loosened returns a filter of plain conditions that a row passes if one member of its list passes f, or if the row passes f
// and f is an $elemMatch without its negation. Another member may have what a negated part forbids, so those are left out.
func (f *Filter) loosened() *Filter {
	loose := &Filter{op: f.op}
	parts := f.parts
	switch f.op {
	case opCondition:
		c := *f
		c.ids, c.idRanges = nil, nil
		return &c
	case opElemMatch:
		loose.op, loose.parts, parts = opAnd, []*Filter{condition(f.field, only([]byte{kindList}))}, []*Filter{f.member}
	}
	for _, part := range parts {
		if part.negated {
			part = &Filter{}
		}
		loose.parts = append(loose.parts, part.loosened())
	}
	return loose
}

// elemMatch matches the rows in which one member of a list passes a filter.
type elemMatch struct {
	stats
	src    source
	filter *Filter
}

func (n *elemMatch) list(dst []uint32) []uint32 { return listByFill(dst, n, n.most) }
func (n *elemMatch) fill(b bitset.Set)          { fillByMatch(b, n, n.most) }

func (n *elemMatch) match(row uint32) bool {
	for s := (scanner{rest: n.src.checkedRow(row)}); s.next(); {
		if n.filter.hasMember(string(s.name), s.value) {
			return true
		}
	}
	return false
}

// hasMember reports whether a value that lies at a path is, or leads to, the list of an $elemMatch with a member that passes.
func (f *Filter) hasMember(path string, v value) bool {
	arrived := path == f.field
	if !arrived && !strings.HasPrefix(f.field, path+".") {
		return false
	}
	if v.isList() {
		for member := range v.members {
			if arrived && f.member.passes(path, member, keysOfMember(path, member)) || !arrived && f.hasMember(path, member) {
				return true
			}
		}
	}
	for s := (scanner{rest: v.text, depth: 1}); v.tag == tagObject && s.next(); {
		if f.hasMember(path+"."+string(s.name), s.value) {
			return true
		}
	}
	return false
}

type namedKey struct {
	name string
	key  []byte
}

// keysOfMember returns the keys that a list would have if this were its only member.
func keysOfMember(path string, member value) (keys []namedKey) {
	if member.tag != tagNull { // so that it exists
		keys = append(keys, namedKey{path, []byte{kindList}})
	}
	k := keyer{name: []byte(path), add: func(name, key []byte) { keys = append(keys, namedKey{string(name), bytes.Clone(key)}) }}
	k.member(member)
	return keys
}

// passes tests one member of the list at a path, given its keys.
func (f *Filter) passes(path string, member value, keys []namedKey) bool {
	switch f.op {
	case opElemMatch:
		return f.negated != f.hasMember(path, member)
	case opCondition:
		return f.negated != slices.ContainsFunc(keys, func(k namedKey) bool {
			return k.name == f.field && holds(f.keys, k.key) || f.orMembers && strings.HasPrefix(k.name, f.field+".")
		})
	}
	decisive := f.op == opOr
	return decisive == slices.ContainsFunc(f.parts, func(part *Filter) bool { return part.passes(path, member, keys) == decisive })
}

func (t *Tail) checkedRow(row uint32) []byte { return t.Row(int(row)) }

func (s *Set) checkedRow(row uint32) []byte {
	if encoded := s.Row(int(row)); len(encoded) > 0 && (s.guard == nil || s.guard.Check(encoded)) {
		return encoded
	}
	return nil
}
