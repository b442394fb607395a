package table

import (
	"fmt"
	"slices"
)

// Bind gives the columns their roles by exact name. An empty name stands for no column. All others are fields.
func (a *Assembler) Bind(id, vector string) error {
	a.Roles = Roles{ID: -1, IDParts: findParts(a.Columns, id), Marks: a.Marks[:0], Patches: a.Patches, Vector: a.Vector[:0], Fields: slices.Grow(a.Fields[:0], len(a.Columns))}
	if a.IDParts != nil {
		a.ID = a.IDParts[0]
	}
	for col, c := range a.Columns {
		twice := false
		switch {
		case c.Name == id && c.Name != "":
			twice, a.ID = a.ID >= 0, col
		case c.Name == vector && c.Name != "":
			twice, a.Vector = len(a.Vector) > 0, append(a.Vector, col)
		case MarksKind(c.Name):
			twice = slices.ContainsFunc(a.Marks, func(col int) bool { return a.Columns[col].Name == c.Name })
		case !a.Excludes(c.Name):
			a.Fields = append(a.Fields, Field{col, Unreserved(c.Name)})
		}
		if twice {
			return fmt.Errorf("%.64q has two values", c.Name)
		}
		if MarksKind(c.Name) || MarksDeletes(c.Name) {
			a.Marks = append(a.Marks, col)
		}
	}
	return nil
}
