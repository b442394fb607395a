package index

import (
	"cmp"
	"fmt"
	"runtime/debug"
	"sync"

	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/internal/engine/tail"
)

const (
	// applyBatch is how many rows are made visible at once. It bounds how long a write keeps Lookup
	// waiting; a smaller one would make more views, each of which copies a little.
	applyBatch = 512
	// compactFrom is how many dead rows a tail may always hold, so that a small one is not copied over
	// and over. Past that, it holds no more than live ones, and so each row copied is paid for by a write.
	compactFrom = 1024
)

// Apply puts and deletes rows, and keeps no reference to them. For each id the highest version wins,
// whatever the order of arrival, so applying a row twice is harmless. If a row fails
// [Schema.CheckRow], none is applied. Searches may see the first rows before the last. If the rows outgrow
// [Options.Memory] and the disk is full too, only some are applied, and the call can be repeated.
func (x *Index) Apply(rows []Row) (err error) {
	defer x.base.Recover(debug.SetPanicOnFault(true), &err)
	encoded := make([][]byte, len(rows))
	for i, r := range rows {
		if encoded[i], err = x.schema.encodeRow(r); err != nil {
			return fmt.Errorf("row %d: %w", i, err)
		}
	}
	x.writing.Lock()
	defer x.writing.Unlock()
	for at := 0; at < len(rows); at += applyBatch {
		if err := cmp.Or(x.base.Damage(), x.tail.Arena.Retry(), x.deleted.arena.Retry()); err != nil {
			return err
		}
		x.apply(rows[at:min(at+applyBatch, len(rows))], encoded[at:])
		if t := x.view.Load().Tail; t.Len()-t.Live > max(compactFrom, t.Live) {
			if err := x.compact(); err != nil {
				return err
			}
		}
	}
	return nil
}

// change is a write of a batch that is newer than what the index had before the batch.
type change struct {
	write
	id snapshot.ID
	// inBase is the snapshot's write for the id, if nothing had replaced that.
	inBase    write
	hasInBase bool
}

// batch is the memory that applying some rows needs.
type batch struct {
	ids     [applyBatch]snapshot.ID
	items   [applyBatch]tail.Item
	changes [applyBatch]change
	used    int
	scratch []uint32
}

var batches = sync.Pool{New: func() any { return new(batch) }}

// release lets go of the caller's rows, and puts the batch back.
func (b *batch) release() {
	clear(b.ids[:b.used])
	clear(b.items[:b.used])
	clear(b.changes[:b.used])
	batches.Put(b)
}

// apply writes one batch, given each row's encoded fields. The caller holds x.writing.
//
// It makes two passes, so that Lookup waits only for the second. The first drops the rows that lose to what the
// index already holds, and appends the rest to the tail, which is the slow part. The second retires what they
// replace, and publishes all of it as one view, so that no search sees an id twice or not at all.
func (x *Index) apply(rows []Row, encoded [][]byte) {
	b := batches.Get().(*batch)
	defer b.release()
	items, changes, versions, model := b.items[:0], b.changes[:0], x.view.Load().Tail.Versions, x.base.Model
	for i := range rows {
		b.ids[i] = snapshot.NewID(rows[i].ID)
	}
	b.scratch = x.tailIDs.Prefetch(b.ids[:len(rows)], versions, b.scratch)
	if files := x.base.Files; len(files) > 0 { // the deltas are small
		b.scratch = files[0].IDs.Prefetch(b.ids[:len(rows)], files[0].Versions, b.scratch)
	}
	for i := range rows {
		r := &rows[i]
		c := change{id: b.ids[i]}
		c.write = write{version: snapshot.Version(r.Version), row: uint32(x.tail.Len() + len(items)), deleted: r.Kind == Delete, inTail: true}
		old, known := x.findRecent(c.id, versions)
		if !known {
			old, known = x.findInBase(c.id)
			c.inBase, c.hasInBase = old, known
		}
		if known && c.losesTo(old) {
			continue
		}
		changes = append(changes, c)
		if r.Kind == Put {
			keyed := model != nil && r.Key.Model == model.ID
			items = append(items, tail.Item{ID: r.ID, Version: c.version, Vector: r.Vector, Fields: encoded[i], Key: rvq.Key(r.Key.Words), Keyed: keyed})
		}
	}
	b.used = len(rows)
	if len(changes) == 0 {
		return
	}
	ids := x.tailIDs.WithRoom(x.tail.Arena, len(items), x.view.Load().Tail.Dead)
	x.tail.Append(items)
	appended := x.tail.Freeze()
	ids.Slots, ids.Text = appended.IDs.Slots, appended.IDs.Text

	x.naming.Lock()
	defer x.naming.Unlock()
	x.tailIDs = ids
	for i := range changes {
		x.settle(&changes[i], appended.Versions)
	}
	x.publish()
}

func (w *write) losesTo(other write) bool {
	return Version(w.version).Compare(Version(other.version)) < 0
}

// settle makes a change the id's winning write, unless an earlier one of its batch beats it.
//
// The first pass does not compare a batch's rows with each other. If versions 5 and then 3 of one id arrive
// together, both get a row of the tail. So the id is looked up again here, which finds 5 when it comes to 3.
func (x *Index) settle(c *change, versions []snapshot.Version) {
	old, known := x.findRecent(c.id, versions)
	if known && c.losesTo(old) {
		x.kill(c.write)
		return
	}
	if known {
		x.kill(old)
	} else if c.hasInBase {
		x.kill(c.inBase)
	}
	if c.deleted {
		x.deleted.put(c.id, c.version)
		return
	}
	x.tailIDs.Put(c.id, c.row)
	if known && old.deleted {
		x.deleted.remove(c.id)
	}
}

// kill hides the row of a write that has lost to another.
func (x *Index) kill(w write) {
	switch {
	case w.deleted: // a deletion has no row
	case w.inTail:
		x.tail.Kill(w.row)
	default:
		x.dead.Add(w.row)
		x.replaced++
	}
}

// publish gives searches a new view. The caller holds both locks.
func (x *Index) publish() {
	v := *x.view.Load()
	v.Tail, v.Dead, v.Replaced, v.deletes = x.tail.Freeze(), x.dead.Freeze(), x.replaced, x.deleted.count
	x.view.Store(&v)
}

// compact replaces the tail by one without its dead rows. The caller holds x.writing.
func (x *Index) compact() error {
	compacted, err := x.tail.Compacted()
	if err != nil {
		return err
	}
	x.tail = compacted
	ids := x.tail.Freeze().IDs.WithRoom(x.tail.Arena, 0, bitset.Paged{})
	x.naming.Lock()
	defer x.naming.Unlock()
	x.tailIDs = ids
	x.publish()
	return nil
}
