package parquetfile

import (
	"errors"
	"slices"
	"strings"

	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/format"

	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/files/table"
)

// tree is a column of values, lists, maps or groups. Parquet keeps each leaf's values apart, with two
// levels for each: how far down the path to it is present, and at which list on that path it starts a new member.
type tree struct {
	table.Column
	column   *parquet.Column
	children []*tree
	leaves   []*leaf // all that are under it
	shape    shape
}

// shape is what a group stands for.
type shape uint8

const (
	asObject shape = iota
	asChild        // a list, or the repeated group that only wraps its member
	asMap
)

// newTree lays out c, given the schema's element for each of the file's leaves.
func newTree(c *parquet.Column, elements []format.SchemaElement, depth int) *tree {
	t := &tree{column: c}
	if c.Leaf() {
		t.leaves = []*leaf{{column: c}}
		t.leaves[0].describe(&elements[c.Index()])
	} else if depth <= 2*fields.MaxNesting { // a list takes two levels
		for _, child := range c.Columns() {
			sub := newTree(child, elements, depth+1)
			t.children, t.leaves = append(t.children, sub), append(t.leaves, sub.leaves...)
		}
	}
	return t
}

// describe sets the kind and the type of t, and of all that is under it.
func (t *tree) describe() {
	logical := t.column.Type().LogicalType()
	readable := len(t.children) > 0 && (logical == nil || t.annotate(logical.Value))
	for _, child := range t.children {
		child.describe()
		readable = readable && child.Kind != table.Other
	}
	switch {
	case t.column.Leaf():
		t.Kind, t.Type = t.leaves[0].kind, strings.ToLower(t.column.Type().String())
	case t.shape == asChild:
		t.Column = t.children[0].Column
	case readable:
		t.Kind, t.Type = table.Nested, "maps or groups"
	default:
		t.Kind, t.Type = table.Other, "nested bytes, or maps whose keys are not strings"
	}
	if t.column.Repeated() {
		t.Kind, t.Type = table.ListOf(t.Kind), "list of "+t.Type
	}
}

// annotate takes in a group's logical type, and reports whether it is one that can be read.
func (t *tree) annotate(logical any) bool {
	inner := t.children[0]
	if len(t.children) != 1 || !inner.column.Repeated() {
		return t.column.Repeated() // old files annotate a map's entries too
	}
	switch logical.(type) {
	case *format.ListType:
		t.shape = asChild
		// Old files have no wrapper, and then give the member one of these names.
		if name := inner.column.Name(); len(inner.children) == 1 && name != "array" && !strings.HasSuffix(name, "_tuple") {
			inner.shape = asChild
		}
		return true
	case *format.MapType:
		t.shape = asMap
		return len(inner.children) == 2 && inner.children[0].column.Leaf() && inner.leaves[0].kind == table.Text
	}
	return false
}

var errLevels = errors.New("is damaged: its parts do not fit together")

// assemble returns the value of the row that the leaves hold.
func (t *tree) assemble() (any, error) {
	if slices.ContainsFunc(t.leaves, func(l *leaf) bool { return tooBig(l.row) }) {
		return nil, table.ErrFieldTooBig
	}
	for _, l := range t.leaves {
		l.unread = l.row
	}
	v, err := t.value()
	if err == nil && slices.ContainsFunc(t.leaves, func(l *leaf) bool { return len(l.unread) > 0 }) {
		err = errLevels
	}
	return v, err
}

// value consumes the leaves' values for one occurrence of t, which is a whole list if t is repeated.
func (t *tree) value() (any, error) {
	if slices.ContainsFunc(t.leaves, func(l *leaf) bool { return len(l.unread) == 0 }) {
		return nil, errLevels
	}
	first := t.leaves[0]
	if first.unread[0].DefinitionLevel() < t.column.MaxDefinitionLevel() {
		for _, l := range t.leaves {
			l.unread = l.unread[1:]
		}
		if t.column.Repeated() {
			return []string{}, nil
		}
		return nil, nil
	}
	if !t.column.Repeated() {
		return t.present()
	}
	var list []any
	for len(list) == 0 || len(first.unread) > 0 && first.unread[0].RepetitionLevel() == t.column.MaxRepetitionLevel() {
		member, err := t.present()
		if err != nil {
			return nil, err
		}
		list = append(list, member)
	}
	return table.List(list), nil
}

// present consumes one value of t that is known to be there.
func (t *tree) present() (any, error) {
	if t.column.Leaf() {
		l := t.leaves[0]
		v := l.unread[0]
		if l.unread = l.unread[1:]; v.IsNull() || l.value == nil {
			return nil, nil
		}
		return l.value(v), nil
	}
	var object map[string]any
	for _, child := range t.children {
		v, err := child.value()
		switch {
		case err != nil || t.shape == asChild:
			return v, err
		case t.shape == asMap:
			return child.entries(v)
		}
		if err := table.SetMember(&object, child.column.Name(), v); err != nil {
			return nil, err
		}
	}
	return table.Object(object), nil
}

// entries makes an object of the list of keys and values that t has given.
func (t *tree) entries(list any) (any, error) {
	var object map[string]any
	entries, _ := list.([]any) // an empty list is a []string
	for _, e := range entries {
		entry, _ := e.(map[string]any)
		key, ok := entry[t.children[0].column.Name()].(string)
		if !ok {
			return nil, errors.New("has a null key")
		}
		if err := table.SetMember(&object, key, entry[t.children[1].column.Name()]); err != nil {
			return nil, err
		}
	}
	return table.Object(object), nil
}
