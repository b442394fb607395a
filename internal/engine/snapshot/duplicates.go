package snapshot

import (
	"slices"

	"github.com/cairn-search/cairn/internal/engine/bitset"
)

// Duplicate is a row that the walk cannot tell from a node, and finds through it.
type Duplicate struct{ Node, Row uint32 }

// duplicates indexes the duplicates of a snapshot both ways. The sets answer for the many rows that have no part in it.
type duplicates struct {
	byRow, byNode             []Duplicate
	isDuplicate, hasDuplicate bitset.Set
}

// appendDuplicates appends a file's duplicates, given the number of the first.
func appendDuplicates(dst []Duplicate, first uint32, duplicateOf []uint32) []Duplicate {
	for i, node := range duplicateOf {
		dst = append(dst, Duplicate{node, first + uint32(i)})
	}
	return dst
}

func newDuplicates(byRow []Duplicate, rows int) duplicates {
	if len(byRow) == 0 {
		return duplicates{}
	}
	t := duplicates{byRow: byRow, byNode: byRow, isDuplicate: bitset.New(rows), hasDuplicate: bitset.New(rows)}
	if order := func(a, b Duplicate) int { return int(a.Node) - int(b.Node) }; !slices.IsSortedFunc(byRow, order) {
		t.byNode = slices.Clone(byRow)
		slices.SortStableFunc(t.byNode, order)
	}
	for _, duplicate := range byRow {
		t.isDuplicate.Add(duplicate.Row)
		t.hasDuplicate.Add(duplicate.Node)
	}
	return t
}

// HasDuplicates reports whether any node has duplicates.
func (d *Data) HasDuplicates() bool { return d.duplicates.byRow != nil }

// Duplicates returns a node's duplicates that are not gone.
func (d *Data) Duplicates(node uint32) []Duplicate {
	if !d.HasDuplicates() || !d.duplicates.hasDuplicate.Has(node) {
		return nil
	}
	order := func(t Duplicate, node uint32) int { return int(t.Node) - int(node) }
	low, _ := slices.BinarySearchFunc(d.duplicates.byNode, node, order)
	high, _ := slices.BinarySearchFunc(d.duplicates.byNode, node+1, order)
	return d.duplicates.byNode[low:high]
}

// NodeOf returns the node of a row that is not gone.
func (d *Data) NodeOf(row uint32) uint32 {
	if !d.HasDuplicates() || !d.duplicates.isDuplicate.Has(row) {
		return row
	}
	i, _ := slices.BinarySearchFunc(d.duplicates.byRow, row, func(t Duplicate, row uint32) int { return int(t.Row) - int(row) })
	return d.duplicates.byRow[i].Node
}
