package fields

import (
	"crypto/sha256"
	"fmt"
	"slices"
)

// Filter is a parsed filter. It never changes, so it may be shared. A nil Filter passes every row.
type Filter struct {
	// Negations are pushed down to the conditions, which leaves four forms.
	op    operator
	parts []*Filter // of opAnd and opOr
	// member is what one member of a list must pass, in opElemMatch. Its names are whole paths, from the row down.
	member *Filter

	// A condition passes the rows whose field has a key in keys, or, if negated, the other rows.
	field   string
	keys    []interval // sorted and apart, once finish has run
	negated bool
	// orMembers also passes the rows in which the field is an object, and so has members such as "field.a".
	orMembers bool
	// A condition on the id passes the ids that are listed, or whose text or number is in a range.
	ids      []string // sorted, once finish has run
	idRanges []interval

	// These are set in a whole filter, and not in its parts.
	digest     *Digest
	conditions int
	watch      *watch // nil unless Until set it
}

// Digest is a hash of a filter's text. Filters with the same digest pass the same rows.
type Digest [sha256.Size]byte

// Digest returns the digest of a filter that ParseFilter made.
func (f *Filter) Digest() Digest { return *f.digest }

type operator uint8

const (
	opAnd operator = iota
	opOr
	opCondition
	opElemMatch // which has a field, and may be negated
)

func condition(field string, keys ...interval) *Filter {
	return &Filter{op: opCondition, field: field, keys: keys}
}

// within is a condition on ranges of values.
func within(field string, keys ...interval) *Filter {
	f := condition(field, keys...)
	if field == idName {
		f.idRanges = slices.Clone(keys)
	}
	return f
}

var anyValue = interval{[]byte{kindBool}, []byte{kindMember}}

func exists(field string) *Filter {
	f := within(field, anyValue)
	f.orMembers = true
	return f
}

// include makes a condition also hold of the values of another, on the same field.
func (f *Filter) include(other *Filter) {
	f.keys = append(f.keys, other.keys...)
	f.orMembers = f.orMembers || other.orMembers
	f.ids = append(f.ids, other.ids...)
	f.idRanges = append(f.idRanges, other.idRanges...)
}

// Names returns the fields that f names, in order, without the id.
func (f *Filter) Names() []string {
	var names []string
	if f.op == opElemMatch || f.op == opCondition && f.field != idName {
		names = append(names, f.field)
	}
	for _, part := range f.parts {
		names = append(names, part.Names()...)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// IsEmpty reports whether f passes every row without a condition, as {} does. An empty $or passes none.
func (f *Filter) IsEmpty() bool {
	if f.op == opOr {
		return slices.ContainsFunc(f.parts, (*Filter).IsEmpty)
	}
	return f.op == opAnd && !slices.ContainsFunc(f.parts, func(part *Filter) bool { return !part.IsEmpty() })
}

// and returns a filter that passes what both f, which may be nil, and a new condition pass.
func (f *Filter) and(c *Filter) *Filter {
	c.finish()
	both, hash := &Filter{parts: []*Filter{c}, conditions: 1}, sha256.New()
	if f != nil {
		both.parts, both.conditions = append(both.parts, f), f.conditions+1
		hash.Write(f.digest[:])
	}
	// No filter's text starts with a zero byte or another's digest.
	_, _ = fmt.Fprintf(hash, "\x00%q %t %q %x", c.field, c.negated, c.ids, c.keys) // a hash takes every write
	both.digest = (*Digest)(hash.Sum(nil))
	return both
}

// negate turns f into its opposite, in place.
func (f *Filter) negate() *Filter {
	switch f.op {
	case opAnd:
		f.op = opOr
	case opOr:
		f.op = opAnd
	case opCondition, opElemMatch:
		f.negated = !f.negated
	}
	for _, part := range f.parts {
		part.negate()
	}
	return f
}

// combine joins parts with opAnd or opOr. Alternatives for one field become one condition, so a
// long $or of values costs what $in does.
func combine(op operator, parts []*Filter) *Filter {
	if len(parts) == 1 {
		return parts[0]
	}
	out := &Filter{op: op}
	byField := map[string]*Filter{}
	for i, part := range parts {
		flat := parts[i : i+1]
		if part.op == op {
			flat = part.parts
		}
		for _, p := range flat {
			if p.op == opCondition && p.negated == (op == opAnd) {
				if same := byField[p.field]; same != nil {
					same.include(p)
					continue
				}
				byField[p.field] = p
			}
			out.parts = append(out.parts, p)
		}
	}
	if len(out.parts) == 1 {
		return out.parts[0]
	}
	return out
}

// finish puts each condition's keys in order, and counts the conditions.
func (f *Filter) finish() (conditions int) {
	if f.op == opCondition {
		f.keys, f.idRanges = slices.Clip(union(f.keys)), union(f.idRanges)
		slices.Sort(f.ids)
		f.ids = slices.Compact(f.ids)
		return 1
	}
	if f.op == opElemMatch { // it reads rows, and so may take as long as many conditions do
		return cancellableFrom + f.member.finish()
	}
	for _, part := range f.parts {
		conditions += part.finish()
	}
	return conditions
}
