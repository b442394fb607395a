package index

import (
	"bytes"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/internal/spill"
)

// deletions is the ids whose winning write is a deletion since the snapshot. It is a map that can spill.
type deletions struct {
	arena   spill.Arena
	ids     snapshot.IDs // of every id that it has had
	entries []deletion
	count   int
}

type deletion struct {
	write
	holds bool // false once the id has been written again
}

func (d *deletions) find(id snapshot.ID) (write, bool) {
	if n, ok := d.ids.Find(id); ok && d.entries[n].holds {
		return d.entries[n].write, true
	}
	return write{}, false
}

func (d *deletions) put(id snapshot.ID, w write) {
	n, known := d.ids.Find(id)
	if !known {
		n = uint32(len(d.entries))
		d.ids = d.ids.WithRoom(&d.arena, 1, bitset.Paged{})
		d.ids.Append(&d.arena, id.String())
		d.ids.Put(id, n)
		d.entries = spill.Append(&d.arena, d.entries, deletion{})
	}
	if !d.entries[n].holds {
		d.count++
	}
	d.entries[n] = deletion{w, true}
}

// remove takes out an id that find finds.
func (d *deletions) remove(id snapshot.ID) {
	n, _ := d.ids.Find(id)
	d.entries[n].holds = false
	d.count--
}

// copyTo copies the deletions that hold into an arena, in order of id.
func (d *deletions) copyTo(a *spill.Arena) (ids snapshot.IDs, writes []write) {
	order := spill.Make[uint32](a, d.count)[:0]
	defer spill.Free(a, order)
	for n, e := range d.entries {
		if e.holds {
			order = append(order, uint32(n))
		}
	}
	slices.SortFunc(order, func(a, b uint32) int { return bytes.Compare(d.ids.Bytes(a), d.ids.Bytes(b)) })
	for _, n := range order {
		ids.Append(a, d.ids.String(n))
		writes = spill.Append(a, writes, d.entries[n].write)
	}
	return ids, writes
}
