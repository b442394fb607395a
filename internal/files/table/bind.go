package table

import (
	"fmt"
	"slices"
)

// Bind gives the columns their roles by exact name. An empty name stands for no column. All others are fields.
func (a *Assembler) Bind(id, vector string) error {
	a.Roles = Roles{ID: -1, Deleted: a.Deleted[:0], Vector: a.Vector[:0], Fields: slices.Grow(a.Fields[:0], len(a.Columns))}
	deleted := false
	for col, c := range a.Columns {
		twice := false
		switch {
		case c.Name == id && c.Name != "":
			twice, a.ID = a.ID >= 0, col
		case c.Name == vector && c.Name != "":
			twice, a.Vector = len(a.Vector) > 0, append(a.Vector, col)
		case c.Name == DeletedName:
			twice, deleted = deleted, true
		default:
			a.Fields = append(a.Fields, Field{col, Unreserved(c.Name)})
		}
		if twice {
			return fmt.Errorf("%.64q has two values", c.Name)
		}
		if MarksDeletes(c.Name) {
			a.Deleted = append(a.Deleted, col)
		}
	}
	return nil
}
