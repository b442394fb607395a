// Package parquetfile reads and writes Parquet files, through parquet-go.
package parquetfile

import (
	"encoding/binary"
	"strings"
	"time"

	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/format"

	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/files/input"
	"github.com/cairn-search/cairn/internal/files/table"
)

// schemaWalk lists a file's columns, with a group's members as "group.member".
type schemaWalk struct {
	elements []format.SchemaElement // those not yet visited, depth first
	columns  []table.Column
	readers  []reader
	leaves   []*leaf
}

// reader reads one column: a leaf that holds values or lists of them, or else a tree. It has neither if it cannot.
type reader struct {
	leaf *leaf
	tree *tree
}

func (w *schemaWalk) group(group *parquet.Column, prefix string) {
	w.elements = w.elements[1:]
	for _, c := range group.Columns() {
		if !c.Leaf() && !c.Repeated() && c.Type().LogicalType() == nil {
			prefix, err := fields.Prefix(prefix + c.Name())
			if err != nil {
				input.Fail(err)
			}
			w.group(c, prefix)
			continue
		}
		column, r := w.column(c)
		column.Name = prefix + c.Name()
		w.columns, w.readers = append(w.columns, column), append(w.readers, r)
		w.elements = w.elements[size(c):]
	}
}

func size(c *parquet.Column) int {
	n := 1
	for _, child := range c.Columns() {
		n += size(child)
	}
	return n
}

// column describes a value or a list of values, in any of the ways that Parquet has spelt a list.
func (w *schemaWalk) column(c *parquet.Column) (table.Column, reader) {
	l, top := &leaf{}, c
	depth := 0
	for ; ; c, depth = c.Columns()[0], depth+1 {
		if c.Repeated() {
			l.listLevel = c.MaxDefinitionLevel()
		}
		if len(c.Columns()) != 1 {
			break
		}
	}
	if !c.Leaf() || c.MaxRepetitionLevel() > 1 || depth > 2 || depth > 0 && l.listLevel == 0 {
		t := newTree(top, w.elements, 0)
		if t == nil {
			return table.Column{Kind: table.Other, Type: "nested bytes, or maps whose keys are not strings"}, reader{}
		}
		w.leaves = append(w.leaves, t.leaves...)
		return table.Column{Kind: table.Nested, Type: "maps or nested lists"}, reader{tree: t}
	}
	l.column, w.leaves = c, append(w.leaves, l)
	l.describe(&w.elements[depth])
	column := table.Column{Kind: l.kind, Type: strings.ToLower(c.Type().String())}
	if l.listLevel > 0 {
		column.Kind, column.Type = table.ListOf(l.kind), "list of "+column.Type
	}
	return column, reader{leaf: l}
}

// describe works out what the leaf's values mean.
func (l *leaf) describe(element *format.SchemaElement) {
	logical := element.LogicalType.Value
	if converted := l.column.Type().LogicalType(); logical == nil && converted != nil {
		logical = converted.Value
	}
	l.kind = table.Other
	switch t := logical.(type) {
	case nil:
		l.describePhysical()
	case *format.NullType:
		l.kind = table.Null
	case *format.StringType, *format.EnumType:
		l.kind, l.value = table.Text, textValue
	case *format.JsonType:
		l.kind, l.value, l.json = table.Text, textValue, true
	case *format.UUIDType:
		l.kind, l.value = table.Text, func(v parquet.Value) any { return table.UUID(v.ByteArray()) }
	case *format.IntType:
		l.describePhysical()
		if !t.IsSigned {
			l.value = unsignedValue
		}
	case *format.Float16Type:
		l.kind, l.float = table.Float, table.Float16
		l.value = func(v parquet.Value) any { return table.Float16.Value(v.ByteArray()) }
	case *format.DecimalType:
		l.kind, l.value = table.Float, func(v parquet.Value) any { return table.Decimal(bigEndian(v), int(t.Scale)) }
	case *format.DateType:
		l.kind, l.value = table.Time, func(v parquet.Value) any { return table.Date(int64(v.Int32())) }
	case *format.TimestampType:
		perSecond := int64(1e9)
		switch t.Unit.Value.(type) {
		case *format.MilliSeconds:
			perSecond = 1e3
		case *format.MicroSeconds:
			perSecond = 1e6
		}
		l.kind, l.value = table.Time, func(v parquet.Value) any { return table.Timestamp(v.Int64(), perSecond) }
	}
}

func (l *leaf) describePhysical() {
	switch l.column.Type().Kind() {
	case parquet.Boolean:
		l.kind, l.value = table.Bool, func(v parquet.Value) any { return v.Boolean() }
	case parquet.Int32, parquet.Int64:
		l.kind, l.value = table.Int, func(v parquet.Value) any { return signed(v) }
	case parquet.Float:
		l.kind, l.float, l.value = table.Float, table.Float32, func(v parquet.Value) any { return fields.Widen(v.Float()) }
	case parquet.Double:
		l.kind, l.float, l.value = table.Float, table.Float64, func(v parquet.Value) any { return v.Double() }
	case parquet.Int96:
		l.kind, l.value = table.Time, sparkTime
	default: // bytes of no stated meaning
	}
}

func textValue(v parquet.Value) any { return string(v.ByteArray()) }

func signed(v parquet.Value) int64 {
	if v.Kind() == parquet.Int32 {
		return int64(v.Int32())
	}
	return v.Int64()
}

func unsignedValue(v parquet.Value) any {
	if v.Kind() == parquet.Int32 {
		return int64(v.Uint32())
	}
	return table.Unsigned(v.Uint64())
}

func bigEndian(v parquet.Value) []byte {
	if v.Kind() == parquet.Int32 || v.Kind() == parquet.Int64 {
		return binary.BigEndian.AppendUint64(nil, uint64(signed(v)))
	}
	return v.ByteArray()
}

// sparkTime reads the old timestamp of Spark and Impala: nanoseconds into a Julian day.
func sparkTime(v parquet.Value) any {
	const unixEpochDay = 2440588
	words := v.Int96()
	sinceMidnight := time.Duration(words[1])<<32 | time.Duration(words[0])
	return table.Date(int64(words[2]) - unixEpochDay).Add(sinceMidnight)
}
