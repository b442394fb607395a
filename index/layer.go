package index

import (
	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/engine/search"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/internal/engine/tail"
)

// layer is the rows that have a vector, or the bare ones, which have none. Each is a part of the snapshot and a tail, so
// that counts and listings read both alike, and searches never meet a bare row.
type layer struct {
	base *snapshot.Data

	// The rest of the next view, which belongs to the holder of Index.writing.
	tail     *tail.Writer
	dead     bitset.Pager
	replaced int
	items    []tail.Item // of the batch at hand

	// These change only under Index.naming too.
	ids      snapshot.IDs // finds the last row that an id has had in the tail
	appended *tail.Tail   // has every row of ids
}

func newLayer(base *snapshot.Data, writer *tail.Writer) layer {
	return layer{base: base, tail: writer, dead: bitset.NewPager(base.Gone), appended: writer.Freeze()}
}

// findInTail returns the live row that an id has in the tail.
func (l *layer) findInTail(id snapshot.ID, bare bool) (write, bool) {
	row, ok := l.ids.Find(id)
	if !ok || l.tail.IsDead(row) {
		return write{}, false
	}
	return tailWrite(l.appended, row, bare), true
}

// appendItems moves the batch's rows to the tail, which is the slow part of a write. It returns a function that lets
// findInTail look among them, to be called under Index.naming. Dead is the tail's, as of the last view.
func (l *layer) appendItems(dead bitset.Paged) (reveal func()) {
	if len(l.items) == 0 {
		return func() {}
	}
	ids := l.ids.WithRoom(l.tail.Arena, len(l.items), dead)
	l.tail.Append(l.items)
	clear(l.items)
	l.items = l.items[:0]
	appended := l.tail.Freeze()
	ids.Slots, ids.Text = appended.IDs.Slots, appended.IDs.Text
	return func() { l.ids, l.appended = ids, appended }
}

// kill hides a row.
func (l *layer) kill(w write) {
	if w.inTail {
		l.tail.Kill(w.row)
	} else {
		l.dead.Add(w.row)
		l.replaced++
	}
}

// freeze returns a view like the last, with the rows as they are now.
func (l *layer) freeze(last search.View) search.View {
	last.Base, last.Tail, last.Dead, last.Replaced = l.base, l.tail.Freeze(), l.dead.Freeze(), l.replaced
	return last
}

// write is an id's winning write, and where its row is.
type write struct {
	version, patched Version
	doubts           Doubts
	row              uint32 // in the tail or the snapshot, unless it is a deletion since the snapshot
	deleted          bool
	inTail           bool // or a deletion since the snapshot
	bare             bool
}

func newWrite(version snapshot.Version, state snapshot.State) write {
	return write{version: Version(version), patched: Version(state.Patched), doubts: Doubts(state.Doubts)}
}

func tailWrite(t *tail.Tail, row uint32, bare bool) write {
	w := newWrite(t.Versions[row], t.States.Of(row))
	w.row, w.inTail, w.bare = row, true, bare
	return w
}

// storedWrite returns an entry of the snapshot, with its id, which borrows the snapshot's memory.
func storedWrite(d *snapshot.Data, e snapshot.Entry, bare bool) (string, write) {
	id, version, state := d.Identify(e)
	w := newWrite(version, state)
	w.row, w.deleted, w.bare = e.Number, e.Deleted, bare
	return id, w
}

// last returns the version of the last write that changed the row.
func (w *write) last() Version {
	if w.patched != (Version{}) {
		return w.patched
	}
	return w.version
}
