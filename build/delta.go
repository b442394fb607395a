package build

import (
	"io"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/engine/graph"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/internal/spill"
)

// writeAfter writes the file that turns the old snapshot's first kept files into the update's data. One way
// serves for a plain delta, a merge of the last few, and a whole file: each takes all the live rows after
// the files that stay.
func (u *update) writeAfter(w io.Writer, kept int) (err error) {
	d, before := &u.data, u.old
	switch kept {
	case len(u.old.Files):
	case 0:
		before = &snapshot.Data{Bare: new(snapshot.Data)}
	default:
		if before, err = snapshot.Join(u.arena.Budget, u.old.Files[:kept]...); err != nil {
			return err
		}
		defer before.Close()
	}
	f := &snapshot.File{Meta: d.Meta}
	n, nodes, renumber := u.numberFrom(uint32(before.Rows))
	earlier := u.order[:before.Rows]
	if f.Walk, f.DuplicateOf, err = u.layOut(d.Model, n, d.Vectors, u.gather); err != nil {
		return err
	}
	f.ClippedRows = u.numberClipped(earlier)
	f.Graph = graph.Graph{Degree: d.Degree, Edges: spill.Make[uint32](u.arena, len(nodes)*d.Degree)}
	for i, node := range nodes {
		renumber(f.Graph.Places(uint32(i)), d.Graph.Places(node))
	}
	var goneBare []uint32
	u.deleted, f.GoneDeletes = u.carry(u.staying.Deletes, len(u.staying.Rows), u.newDeletions, before.Deletes, before.GoneDeletes)
	u.deleted = slices.DeleteFunc(u.deleted, func(i uint32) bool { return !u.opts.remembers(u.table.Row(int(i))) })
	u.bare, goneBare = u.carry(u.staying.BareRows, len(u.staying.Rows)+len(u.staying.Deletes), u.newBare, before.Bare.Rows, before.Bare.Gone)
	f.Rows, f.Deletes, f.Borrowed, f.Parent = len(u.order), len(u.deleted), len(n.borrowers), nil
	f.Vectors.Data = f.Vectors.Data[:(f.Rows-f.Borrowed)*f.Vectors.Stride()]
	if f.Kind, err = u.narrowestKind(f.Rows - f.Borrowed); err != nil {
		return err
	}
	f.WalkOnOriginals = d.Model.Encoder.KeepsOriginals(f.Kind)
	if kept > 0 {
		f.Parent = &snapshot.Parent{Sum: before.Files[kept-1].Sum}
		f.Gone, f.Patches = u.differences(before, renumber)
	}
	return u.write(w, f, goneBare)
}

// numberFrom numbers the live rows from first on anew. It also returns the node that each new one is, and a
// function that copies edges under the new numbers.
func (u *update) numberFrom(first uint32) (n numbering, nodes []uint32, renumber func(dst, edges []uint32)) {
	d := &u.data
	numbers := spill.Make[uint32](u.arena, d.Rows-int(first))
	n.arena = u.arena
	same := u.newComparer()
	for _, list := range d.Lists.All() {
		for place := list.First; place < list.End; place++ {
			node := d.NodeAt(place)
			number, duplicates := node, d.Duplicates(node)
			if node >= first {
				row := node
				if d.IsGone(node) { // a duplicate takes its place
					row, duplicates = duplicates[0].Row, duplicates[1:]
				}
				number = first + uint32(len(nodes))
				numbers[node-first], nodes = number, spill.Append(u.arena, nodes, node)
				n.addNode(row, list.Key)
			}
			for _, duplicate := range duplicates {
				switch {
				case duplicate.Row < first:
				case node < first && same(u.order[duplicate.Row], node):
					n.borrowers = spill.Append(u.arena, n.borrowers, duplicate)
				default:
					n.addDuplicate(duplicate.Row, number)
				}
			}
		}
	}
	return n, nodes, func(dst, edges []uint32) {
		for i, edge := range edges {
			if edge >= first {
				edge = numbers[edge-first]
			}
			dst[i] = edge
		}
	}
}

// numberClipped returns the new numbers of the clipped rows, given the order of the files that stay.
func (u *update) numberClipped(earlier []uint32) (rows []uint32) {
	clipped := bitset.New(u.table.Len())
	for _, i := range u.clipped {
		clipped.Add(i)
	}
	for row, i := range earlier {
		if clipped.Has(i) && !u.data.IsGone(uint32(row)) {
			rows = append(rows, uint32(row))
		}
	}
	for row, i := range u.order {
		if clipped.Has(i) {
			rows = append(rows, uint32(len(earlier)+row))
		}
	}
	return rows
}

// carry sorts out the deletions or the bare rows. It is given those of the old snapshot that stay, the table's number for
// the first of them, and the new ones. The files that are kept have so many, of which some are gone already. It returns
// the new file's, by their numbers in the table, and those of the kept files that it replaces.
func (u *update) carry(staying []uint32, first int, fresh []uint32, kept int, alreadyGone bitset.Set) (own, gone []uint32) {
	accounted := bitset.New(kept)
	for i, n := range staying {
		if int(n) < kept {
			accounted.Add(n)
		} else {
			own = spill.Append(u.arena, own, uint32(first+i))
		}
	}
	accounted.Or(alreadyGone)
	accounted.Invert(kept)
	return spill.Append(u.arena, own, fresh...), accounted.AppendRows(nil)
}

func (u *update) narrowestKind(rows int) (space.Kind, error) {
	var lossy space.LossyKinds
	r := u.newReader()
	for row := 0; row < rows && lossy.Narrowest() != space.Float32; row++ {
		lossy.Add(r.vector(row))
	}
	return lossy.Narrowest(), u.ctx.Err()
}

// differences returns the rows of an earlier snapshot that have gone since, and the patches to its graph.
func (u *update) differences(before *snapshot.Data, renumber func(dst, edges []uint32)) (gone []uint32, patches []byte) {
	d := &u.data
	p := snapshot.NewPatcher(u.arena, d.Rows)
	places := make([]uint32, d.Degree)
	for row := range uint32(before.Rows) {
		if d.IsGone(row) && !before.IsGone(row) {
			gone = spill.Append(u.arena, gone, row)
		}
		if d.IsLinked(row) && !slices.Equal(d.Graph.Places(row), before.Graph.Places(row)) {
			neighbours := d.Graph.Neighbours(row)
			renumber(places, neighbours)
			p.Add(row, before.Graph.Places(row), places[:len(neighbours)])
		}
	}
	return gone, p.Patches
}
