package table

import (
	"fmt"
	"slices"
)

// RoleNames are the exact names of the columns with a role. An empty name stands for no column.
type RoleNames struct {
	ID, Vector string
	Run        map[string]int // in place of Vector: the columns that hold one element each, and their places
}

// Bind gives the columns their roles by name. All others are fields.
func (a *Assembler) Bind(names RoleNames) error {
	a.Roles = Roles{ID: -1, Deleted: a.Deleted[:0], Vector: a.Vector[:0], Fields: slices.Grow(a.Fields[:0], len(a.Columns))}
	for range names.Run {
		a.Vector = append(a.Vector, -1)
	}
	deleted := false
	for col, c := range a.Columns {
		twice := false
		switch place, inRun := names.Run[c.Name]; {
		case c.Name == names.ID && c.Name != "":
			twice, a.ID = a.ID >= 0, col
		case c.Name == names.Vector && c.Name != "":
			twice, a.Vector = len(a.Vector) > 0, append(a.Vector, col)
		case inRun:
			twice, a.Vector[place] = a.Vector[place] >= 0, col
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
