package message

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/arrowipc"
	"github.com/cairn-search/cairn/internal/files/jsonfile"
	"github.com/cairn-search/cairn/internal/files/table"
)

func (d *decoded) decodeArrow(value []byte) error {
	message, err := arrowipc.ParseMessage(value, MaxDecoded)
	if err != nil {
		return err
	}
	assembler := table.Assembler{Columns: message.Columns, NullVectors: true, Exclude: d.topic.Exclude}
	if err := d.topic.bind(&assembler); err != nil {
		return err
	}
	assembler.Arena.Expect(message.Rows, d.topic.Schema.Dim)
	d.rows = make([]index.Row, 0, min(message.Rows, len(value))) // a compressed message can claim rows that it does not have
	return message.Each(func(record table.Record) {
		row, err := assembler.Row(record)
		d.add(jsonfile.Result{Row: row, Err: err})
	})
}

// bind goes by exact names. The usual ones stand in for those that a message lacks, since Cairn's clients write them.
func (t *Topic) bind(a *table.Assembler) error {
	ifPresent := func(name string) string {
		if slices.ContainsFunc(a.Columns, func(c table.Column) bool { return c.Name == name }) {
			return name
		}
		return ""
	}
	id, vector := cmp.Or(ifPresent(t.IDColumn), ifPresent(table.IDName)), cmp.Or(ifPresent(t.VectorColumn), ifPresent(table.VectorName))
	if !slices.ContainsFunc(table.IDParts(t.IDColumn), func(part string) bool { return ifPresent(part) == "" }) {
		id = t.IDColumn
	}
	isOther := func(c table.Column) bool { return c.Name == table.OtherVectorName && c.Kind == table.Numbers }
	if vector == "" && t.VectorColumn == "" && slices.ContainsFunc(a.Columns, isOther) {
		vector = table.OtherVectorName
	}
	if id == "" || vector == "" && !slices.ContainsFunc(a.Columns, func(c table.Column) bool { return table.MarksKind(c.Name) }) {
		return fmt.Errorf("message needs the columns %q and %q, or %[1]q and %[3]q to delete; it has %s",
			cmp.Or(t.IDColumn, table.IDName), cmp.Or(t.VectorColumn, table.VectorName), table.DeletedName, table.Names(a.Columns))
	}
	for _, c := range a.Columns {
		ok, want := c.Kind != table.Other || a.Excludes(c.Name), "bool, a number, a string, a timestamp, or a list, struct or map of those"
		switch {
		case c.Name == id:
			ok, want = c.Kind == table.Int || c.Kind == table.Text, "an integer or a string"
		case c.Name == vector && vector != "":
			ok, want = c.Kind == table.Numbers || c.Kind == table.Null, "a list of numbers"
		case c.Name == table.DeletedName:
			ok, want = c.Kind == table.Bool || c.Kind == table.Null, "bool"
		}
		if !ok {
			return fmt.Errorf("column %.64q has type %s, want %s", c.Name, c.Type, want)
		}
	}
	err := a.Bind(id, vector)
	// A client's put stays a put, whatever its fields are called.
	a.Marks = slices.DeleteFunc(a.Marks, func(col int) bool { return !table.MarksKind(a.Columns[col].Name) })
	return err
}
