package index

import (
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/internal/spill"
)

// frozen is an index's rows at one moment. Rows never change once stored, so it only lists them.
type frozen struct {
	*view
	// These are in the table's order: what nothing has replaced of the snapshot, and then the writes since.
	rows, deletions, tailRows []uint32
	// These are the deletions since the snapshot.
	deletedIDs snapshot.IDs
	deletedAt  []snapshot.Version
	arena      spill.Arena
}

// Table returns the live rows and the remembered deletions as they are now. Later writes do not change
// it. It is valid until the snapshot or the index is closed. What was read from it stands only if
// [Index.CheckFiles] finds nothing afterwards. Package build sees to that.
func (x *Index) Table() (table Table) {
	defer x.base.Recover(debug.SetPanicOnFault(true), new(error))
	x.writing.Lock()
	defer x.writing.Unlock()
	t, base := &frozen{view: x.view.Load()}, x.base
	table = t // even if the disk fails before it is whole
	t.arena.Budget = x.opts.Memory
	t.rows, t.tailRows = t.live(base.Rows, t.Dead), t.live(t.Tail.Len(), t.Tail.Dead)
	for n := range uint32(base.Deletes) {
		if base.GoneDeletes != nil && base.GoneDeletes.Has(n) {
			continue
		}
		id, _ := base.Identify(snapshot.Entry{Number: n, Deleted: true})
		if _, replaced := x.findRecent(snapshot.NewID(id), t.Tail.Versions); !replaced {
			t.deletions = spill.Append(&t.arena, t.deletions, n)
		}
	}
	t.deletedIDs, t.deletedAt = x.deleted.copyTo(&t.arena)
	return t
}

// live lists the rows below n that are not dead.
func (t *frozen) live(n int, dead bitset.Paged) []uint32 {
	set := bitset.New(n)
	dead.AddTo(set)
	set.Invert(n)
	return set.AppendRows(spill.Make[uint32](&t.arena, n)[:0])
}

// Origin implements snapshot.Successor.
func (t *frozen) Origin() (d *snapshot.Data, rows, deletes []uint32) {
	return t.Base, t.rows, t.deletions
}

func (t *frozen) Len() int {
	return len(t.rows) + len(t.deletions) + len(t.tailRows) + len(t.deletedAt)
}

func (t *frozen) Row(i int) Row {
	defer runtime.KeepAlive(t)
	if i < len(t.rows) {
		return t.stored(snapshot.Entry{Number: t.rows[i]})
	}
	i -= len(t.rows)
	if i < len(t.deletions) {
		return t.stored(snapshot.Entry{Number: t.deletions[i], Deleted: true})
	}
	i -= len(t.deletions)
	if n := i - len(t.tailRows); n >= 0 {
		return Row{ID: string(t.deletedIDs.Bytes(uint32(n))), Version: Version(t.deletedAt[n]), Kind: Delete}
	}
	row := t.tailRows[i]
	return Row{ID: string(t.Tail.IDs.Bytes(row)), Version: Version(t.Tail.Versions[row]), Fields: t.fields(row, true, nil, nil)}
}

func (t *frozen) stored(e snapshot.Entry) Row {
	id, version := t.Base.Identify(e)
	r := Row{ID: strings.Clone(id), Version: Version(version), Kind: Delete}
	if !e.Deleted {
		r.Kind = Put
		r.Fields = t.fields(e.Number, false, nil, nil)
	}
	return r
}

func (t *frozen) Vector(i int, buf []float32) []float32 {
	if i < len(t.rows) {
		t.readVector(t.rows[i], false, buf)
	} else {
		t.readVector(t.tailRows[i-len(t.rows)-len(t.deletions)], true, buf)
	}
	runtime.KeepAlive(t)
	return buf
}
