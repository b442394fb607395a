package fields

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"
)

const (
	maxDepth      = 16   // $and, $or and $not inside each other
	maxConditions = 4096 // each can cost a pass over a column
)

// ErrLimit matches the errors for filters that are too deep or too large.
var ErrLimit = errors.New("the limit")

// ParseFilter reads a filter in the language of docs/filters.md. JSON null and {} pass every row.
func ParseFilter(text []byte) (*Filter, error) {
	f, err := parse(text)
	if err != nil {
		return nil, fmt.Errorf("filter: %w", err)
	}
	f.digest = new(Digest(sha256.Sum256(text)))
	return f, nil
}

func parse(text []byte) (*Filter, error) {
	if !utf8.Valid(text) {
		return nil, errors.New("not UTF-8")
	}
	if string(bytes.TrimSpace(text)) == "null" {
		return &Filter{}, nil
	}
	p := parser{Decoder: json.NewDecoder(bytes.NewReader(text))}
	p.UseNumber()
	f, err := p.filter(0)
	if err != nil {
		return nil, err
	}
	if _, err := p.Token(); !errors.Is(err, io.EOF) {
		return nil, errors.New("invalid JSON: there is more after the closing brace")
	}
	f.conditions = f.finish()
	if f.conditions > maxConditions {
		return nil, fmt.Errorf("%d conditions: %w is %d", f.conditions, ErrLimit, maxConditions)
	}
	return f, nil
}

// parser reads tokens rather than maps, so a repeated key is not lost and deep input costs nothing.
type parser struct {
	*json.Decoder
	// list is the field whose members the filter at hand is about, inside an $elemMatch.
	list *string
}

func (p parser) next() (json.Token, error) {
	t, err := p.Token()
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	if err != nil {
		return nil, fmt.Errorf("invalid JSON: %w", err)
	}
	return t, nil
}

// open reads an opening bracket or brace. The error for anything else starts with want.
func (p parser) open(delim json.Delim, want string) error {
	t, err := p.next()
	if err == nil && t != delim {
		err = fmt.Errorf("%s, not %s", want, describe(t))
	}
	return err
}

// each calls item for each member of the list or object just opened, then reads its end. It returns the filters that
// item gave, which may be none.
func (p parser) each(item func() (*Filter, error)) (parts []*Filter, err error) {
	for p.More() {
		part, err := item()
		if err != nil {
			return nil, err
		} else if part != nil {
			parts = append(parts, part)
		}
	}
	_, err = p.next()
	return parts, err
}

// object is each for an object, whose keys it reads.
func (p parser) object(member func(key string) (*Filter, error)) ([]*Filter, error) {
	return p.each(func() (*Filter, error) {
		t, err := p.next()
		if err != nil {
			return nil, err
		}
		key, _ := t.(string)
		return member(key)
	})
}

var errDepth = fmt.Errorf("$and, $or, $not and $elemMatch are nested too deep: %w is %d", ErrLimit, maxDepth)

func (p parser) filter(depth int) (*Filter, error) {
	if depth > maxDepth {
		return nil, errDepth
	}
	if err := p.open('{', `want an object such as {"colour": "red"}`); err != nil {
		return nil, err
	}
	var r valueRange
	parts, err := p.object(func(key string) (*Filter, error) {
		name := key
		switch {
		case key == "$and":
			return p.filters(key, opAnd, depth+1)
		case key == "$or":
			return p.filters(key, opOr, depth+1)
		case key == "$not":
			return negated(p.filter(depth + 1))
		case strings.HasPrefix(key, "$") && p.list != nil:
			return p.operator(*p.list, key, &r, depth)
		case strings.HasPrefix(key, "$"):
			return nil, fmt.Errorf("unknown operator %.64q here: want a field name, $and, $or or $not", key)
		case p.list != nil:
			name = *p.list + "." + key
		}
		f, err := p.field(name, depth)
		if err != nil {
			return nil, fmt.Errorf("field %.64q: %w", key, err)
		}
		return f, nil
	})
	if r.bounded {
		parts = append(parts, r.condition(*p.list))
	}
	return combine(opAnd, parts), err
}

func negated(f *Filter, err error) (*Filter, error) {
	if err != nil {
		return nil, err
	}
	return f.negate(), nil
}

func (p parser) filters(name string, op operator, depth int) (*Filter, error) {
	if err := p.open('[', name+" takes a list of filters"); err != nil {
		return nil, err
	}
	parts, err := p.each(func() (*Filter, error) { return p.filter(depth) })
	return combine(op, parts), err
}

// field reads what follows a field's name: a bare value or an object of operators.
func (p parser) field(field string, depth int) (*Filter, error) {
	t, err := p.next()
	switch {
	case err != nil:
		return nil, err
	case t == json.Delim('{'):
		return p.operators(field, depth)
	case t == json.Delim('['):
		return nil, errors.New("a list is not a value: use $in for any of its members, or $and for all")
	}
	return equals(field, t)
}

func (p parser) operators(field string, depth int) (*Filter, error) {
	if depth > maxDepth {
		return nil, errDepth
	}
	var r valueRange
	parts, err := p.object(func(op string) (*Filter, error) { return p.operator(field, op, &r, depth) })
	if err != nil {
		return nil, err
	}
	if r.bounded {
		parts = append(parts, r.condition(field))
	}
	if len(parts) == 0 {
		return nil, errors.New("{} has no operator")
	}
	return combine(opAnd, parts), nil
}

// operator reads what follows an operator. A bound goes to r, and gives no filter of its own.
func (p parser) operator(field, op string, r *valueRange, depth int) (*Filter, error) {
	switch op {
	case "$eq":
		return p.value(field, op)
	case "$ne":
		return negated(p.value(field, op))
	case "$in":
		return p.values(field, op)
	case "$nin":
		return negated(p.values(field, op))
	case "$gt", "$gte", "$lt", "$lte":
		t, err := p.next()
		if err != nil {
			return nil, err
		}
		return nil, r.narrow(op, t)
	case "$exists":
		return p.exists(field)
	case "$not":
		return negated(p.field(field, depth+1))
	case "$elemMatch":
		if len(field) > maxPrefix { // every name inside repeats it
			return nil, fmt.Errorf("the dotted name of a list in $elemMatch is too long: %w is %d bytes", ErrLimit, maxPrefix)
		}
		member, err := parser{p.Decoder, &field}.filter(depth + 1)
		return &Filter{op: opElemMatch, field: field, member: member}, err
	}
	return nil, fmt.Errorf("unknown operator %.64q: use $eq, $ne, $in, $nin, $gt, $gte, $lt, $lte, $exists, $elemMatch or $not", op)
}

func (p parser) exists(field string) (*Filter, error) {
	t, err := p.next()
	switch {
	case err != nil:
		return nil, err
	case t == true:
		return exists(field), nil
	case t == false:
		return exists(field).negate(), nil
	default:
		return nil, fmt.Errorf("$exists takes true or false, not %s", describe(t))
	}
}

func (p parser) value(field, op string) (*Filter, error) {
	t, err := p.next()
	if err != nil {
		return nil, err
	}
	if _, nested := t.(json.Delim); nested {
		return nil, fmt.Errorf("%s compares strings, numbers, booleans and null, not %s", op, describe(t))
	}
	return equals(field, t)
}

func (p parser) values(field, op string) (*Filter, error) {
	if err := p.open('[', op+" takes a list of values"); err != nil {
		return nil, err
	}
	parts := []*Filter{condition(field)}
	_, err := p.each(func() (*Filter, error) {
		value, err := p.value(field, op)
		switch {
		case err != nil:
		case value.negated: // a null, which is one condition however often it comes
			parts = append(parts[:1], value)
		default:
			parts[0].include(value)
		}
		return nil, err
	})
	return combine(opOr, parts), err
}

func describe(t json.Token) string {
	switch t := t.(type) {
	case json.Delim:
		if t == '[' {
			return "a list"
		}
		return "an object"
	case string:
		return "a string"
	case json.Number:
		return "a number"
	case bool:
		return "a boolean"
	}
	return "null"
}
