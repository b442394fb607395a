package arrowio

import (
	"fmt"
	"slices"

	"github.com/cairn-search/cairn/arrowio/internal/arrowipc"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/table"
)

// maxDecoded is the limit on a message's size once decoded.
const maxDecoded = 256 << 20

// Reject is a row of a message that cannot be stored.
type Reject struct {
	Row    int    // counted from 0 across the message's record batches
	ID     string // empty if the row has no usable id
	Reason string
}

// Decode reads a Kafka message. It returns the rows that pass schema.CheckRow, each with its number
// in Version.Row, and a Reject for every other row. An error means that the message as a whole is
// unreadable or too large. The result depends only on the arguments and shares no memory with value.
func Decode(value []byte, schema index.Schema) ([]index.Row, []Reject, error) {
	message, err := arrowipc.ParseMessage(value, maxDecoded)
	if err != nil {
		return nil, nil, err
	}
	roles, err := messageRoles(message.Columns)
	if err != nil {
		return nil, nil, err
	}
	assembler := table.Assembler{Roles: roles, Columns: message.Columns}
	assembler.Arena.Expect(message.Rows, schema.Dim)
	// A compressed message can claim rows that it does not have.
	rows := make([]index.Row, 0, min(message.Rows, len(value)))
	var rejects []Reject
	err = message.Each(func(record table.Record) {
		number := len(rows) + len(rejects)
		row, err := assembler.Row(record)
		if err == nil {
			err = schema.CheckRow(row)
		}
		if err == nil {
			row.Version.Row = int32(number)
			rows = append(rows, row)
			return
		}
		if schema.CheckRow(index.Row{ID: row.ID, Deleted: true}) != nil {
			row.ID = ""
		}
		rejects = append(rejects, Reject{Row: number, ID: row.ID, Reason: err.Error()})
	})
	if err != nil {
		return nil, nil, err
	}
	return rows, rejects, nil
}

// messageRoles goes by exact names: unlike a file, a message has nobody to ask.
func messageRoles(cols []table.Column) (table.Roles, error) {
	roles := table.Roles{ID: -1, Deleted: -1}
	if !hasOwnColumns(cols) {
		return roles, fmt.Errorf("message needs the columns %q and %q, or %[1]q and %[3]q to delete; it has %s",
			table.IDName, table.VectorName, table.DeletedName, table.Names(cols))
	}
	for i, c := range cols {
		var ok, twice bool
		var want string
		switch c.Name {
		case table.IDName:
			ok, want = c.Kind == table.Int || c.Kind == table.Text, "an integer or a string"
			twice, roles.ID = roles.ID >= 0, i
		case table.VectorName:
			ok, want = c.Kind == table.Numbers || c.Kind == table.Null, "a list of numbers"
			twice, roles.Vector = roles.Vector != nil, []int{i}
		case table.DeletedName:
			ok, want = c.Kind == table.Bool || c.Kind == table.Null, "bool"
			twice, roles.Deleted = roles.Deleted >= 0, i
		default:
			ok, want = c.Kind.IsField() || c.Kind == table.Null, "bool, a number, a string, a timestamp or a list of strings"
			roles.Fields = append(roles.Fields, table.Field{Col: i, Name: c.Name})
		}
		switch {
		case twice:
			return roles, fmt.Errorf("message has two %q columns", c.Name)
		case !ok:
			return roles, fmt.Errorf("column %.64q has type %s, want %s", c.Name, c.Type, want)
		}
	}
	return roles, nil
}

func hasOwnColumns(cols []table.Column) bool {
	has := func(name string) bool {
		return slices.ContainsFunc(cols, func(c table.Column) bool { return c.Name == name })
	}
	return has(table.IDName) && (has(table.VectorName) || has(table.DeletedName))
}
