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
	// runs are in the table's order: what nothing has replaced of the snapshot, and then the rows since.
	runs [5]run
	// These come last, and are the deletions since the snapshot.
	deletedIDs snapshot.IDs
	deletedBy  []write
	arena      spill.Arena
}

// run is some rows or deletions that lie in one place.
type run struct {
	numbers               []uint32
	inTail, bare, deleted bool
}

// Table returns the live rows and the remembered deletions as they are now. Later writes do not change
// it. It is valid until the snapshot or the index is closed. What was read from it stands only if
// [Index.CheckFiles] finds nothing afterwards. Package build sees to that.
func (x *Index) Table() (table Table) {
	defer x.base.Recover(debug.SetPanicOnFault(true), new(error))
	x.writing.Lock()
	defer x.writing.Unlock()
	t := &frozen{view: x.view.Load()}
	table = t // even if the disk fails before it is whole
	t.arena.Budget = x.opts.Memory
	var deletions []uint32
	for n := range uint32(x.base.Deletes) {
		if _, _, wins := x.storedDeletion(n); wins {
			deletions = spill.Append(&t.arena, deletions, n)
		}
	}
	t.runs = [...]run{
		{numbers: t.live(t.Base.Rows, t.Dead)},
		{numbers: deletions, deleted: true},
		{numbers: t.live(t.bare.Base.Rows, t.bare.Dead), bare: true},
		{numbers: t.live(t.Tail.Len(), t.Tail.Dead), inTail: true},
		{numbers: t.live(t.bare.Tail.Len(), t.bare.Tail.Dead), inTail: true, bare: true},
	}
	t.deletedIDs, t.deletedBy = x.deleted.copyTo(&t.arena)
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
func (t *frozen) Origin() snapshot.Origin {
	return snapshot.Origin{Data: t.Base, Rows: t.runs[0].numbers, Deletes: t.runs[1].numbers, BareRows: t.runs[2].numbers, History: t.history}
}

func (t *frozen) Len() int {
	n := len(t.deletedBy)
	for i := range t.runs {
		n += len(t.runs[i].numbers)
	}
	return n
}

// locate returns the run that has row i, and the row's number there. Past the runs, that is nil and a place in deletedBy.
func (t *frozen) locate(i int) (*run, uint32) {
	for n := range t.runs {
		r := &t.runs[n]
		if i < len(r.numbers) {
			return r, r.numbers[i]
		}
		i -= len(r.numbers)
	}
	return nil, uint32(i)
}

func (t *frozen) Row(i int) Row {
	defer runtime.KeepAlive(t)
	var id string
	var w write
	if r, n := t.locate(i); r == nil {
		id, w = t.deletedIDs.String(n), t.deletedBy[n]
	} else if l := t.layer(r.bare); r.inTail {
		id, w = l.Tail.IDs.String(n), tailWrite(l.Tail, n, r.bare)
	} else {
		id, w = storedWrite(l.Base, snapshot.Entry{Number: n, Deleted: r.deleted}, r.bare)
	}
	return t.row(strings.Clone(id), w)
}

func (t *frozen) Vector(i int, buf []float32) []float32 {
	r, n := t.locate(i)
	t.readVector(n, r.inTail, buf)
	runtime.KeepAlive(t)
	return buf
}
