package fields

import (
	"crypto/sha256"
	"slices"
)

// Filter is a parsed filter. It never changes, so it may be shared. A nil Filter passes every row.
type Filter struct {
	// Negations are pushed down to the conditions, which leaves three forms.
	op    operator
	parts []*Filter // of opAnd and opOr

	// A condition passes the rows whose field has a key in keys, or, if negated, the other rows.
	field   string
	keys    []interval // sorted and apart, once finish has run
	negated bool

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
)

func condition(field string, keys ...interval) *Filter {
	return &Filter{op: opCondition, field: field, keys: keys}
}

func exists(field string) *Filter {
	return condition(field, interval{[]byte{kindBool}, []byte{kindMember}})
}

// negate turns f into its opposite, in place.
func (f *Filter) negate() *Filter {
	switch f.op {
	case opAnd:
		f.op = opOr
	case opOr:
		f.op = opAnd
	case opCondition:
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
					same.keys = append(same.keys, p.keys...)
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
		f.keys = slices.Clip(union(f.keys))
		return 1
	}
	for _, part := range f.parts {
		conditions += part.finish()
	}
	return conditions
}
