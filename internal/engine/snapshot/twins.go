package snapshot

import (
	"slices"

	"github.com/cairn-search/cairn/internal/engine/bitset"
)

// Twin is a row that the walk cannot tell from a node, and finds through it.
type Twin struct{ Node, Row uint32 }

// twins indexes the twins of a snapshot both ways. The sets answer for the many rows that have no part in it.
type twins struct {
	byRow, byNode   []Twin
	isTwin, hasTwin bitset.Set
}

// appendTwins appends a file's twins, given the number of the first.
func appendTwins(dst []Twin, first uint32, twinOf []uint32) []Twin {
	for i, node := range twinOf {
		dst = append(dst, Twin{node, first + uint32(i)})
	}
	return dst
}

func newTwins(byRow []Twin, rows int) twins {
	if len(byRow) == 0 {
		return twins{}
	}
	t := twins{byRow: byRow, byNode: byRow, isTwin: bitset.New(rows), hasTwin: bitset.New(rows)}
	if order := func(a, b Twin) int { return int(a.Node) - int(b.Node) }; !slices.IsSortedFunc(byRow, order) {
		t.byNode = slices.Clone(byRow)
		slices.SortStableFunc(t.byNode, order)
	}
	for _, twin := range byRow {
		t.isTwin.Add(twin.Row)
		t.hasTwin.Add(twin.Node)
	}
	return t
}

// HasTwins reports whether any node has twins.
func (d *Data) HasTwins() bool { return d.twins.byRow != nil }

// Twins returns a node's twins that are not gone.
func (d *Data) Twins(node uint32) []Twin {
	if !d.HasTwins() || !d.twins.hasTwin.Has(node) {
		return nil
	}
	order := func(t Twin, node uint32) int { return int(t.Node) - int(node) }
	low, _ := slices.BinarySearchFunc(d.twins.byNode, node, order)
	high, _ := slices.BinarySearchFunc(d.twins.byNode, node+1, order)
	return d.twins.byNode[low:high]
}

// NodeOf returns the node of a row that is not gone.
func (d *Data) NodeOf(row uint32) uint32 {
	if !d.HasTwins() || !d.twins.isTwin.Has(row) {
		return row
	}
	i, _ := slices.BinarySearchFunc(d.twins.byRow, row, func(t Twin, row uint32) int { return int(t.Row) - int(row) })
	return d.twins.byRow[i].Node
}
