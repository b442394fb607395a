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

// Apply makes some writes, and keeps no reference to them. Each partition's must come in order, but it does not matter how
// the partitions are interleaved, and applying a write twice is harmless. If a row fails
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
	for n := 0; len(rows) > 0 && err == nil; rows, encoded = rows[n:], encoded[n:] {
		if rows[0].Kind == Truncate {
			n, err = 1, x.truncate(rows[0].Version)
		} else {
			n, err = x.apply(rows, encoded, x.fold)
		}
	}
	return err
}

// change is what a write of a batch does: it takes the place of old, if the id had any write.
type change struct {
	id       snapshot.ID
	new, old write
	hadWrite bool
}

// batch is the memory that applying some rows needs.
type batch struct {
	ids     []snapshot.ID
	seen    map[snapshot.ID]struct{}
	changes []change
	scratch []uint32
}

var batches = sync.Pool{New: func() any { return &batch{seen: map[snapshot.ID]struct{}{}} }}

// take sets b.ids to those of the first rows. It stops before a row that must see what another of them does.
func (b *batch) take(rows []Row) {
	for i := 0; i < min(len(rows), applyBatch) && rows[i].Kind != Truncate; i++ {
		id := snapshot.NewID(rows[i].ID)
		if b.seen[id] = struct{}{}; len(b.seen) == i {
			return
		}
		b.ids = append(b.ids, id)
	}
}

// release lets go of the caller's rows, and puts the batch back.
func (b *batch) release() {
	clear(b.ids)
	clear(b.seen)
	clear(b.changes)
	b.ids, b.changes = b.ids[:0], b.changes[:0]
	batches.Put(b)
}

// apply writes one batch of the first rows, given each row's encoded fields, and returns its length. The caller holds x.writing.
//
// It makes two passes, so that Lookup waits only for the second. The first folds each write into what the
// index already holds, and appends the outcome to the tail, which is the slow part. The second retires what they
// replace, and publishes all of it as one view, so that no search sees an id twice or not at all.
func (x *Index) apply(rows []Row, encoded [][]byte, fold func(*outcome, write, bool) bool) (int, error) {
	if err := cmp.Or(x.base.Damage(), x.vectors.tail.Arena.Retry(), x.bare.tail.Arena.Retry(), x.deleted.arena.Retry()); err != nil {
		return 0, err
	}
	b, v := batches.Get().(*batch), x.view.Load()
	defer b.release()
	b.take(rows)
	b.scratch = x.vectors.ids.Prefetch(b.ids, v.Tail.Versions, b.scratch)
	if files := x.base.Files; len(files) > 0 { // the deltas are small
		b.scratch = files[0].IDs.Prefetch(b.ids, files[0].Versions, b.scratch)
	}
	o := new(outcome)
	for i, id := range b.ids {
		old, known := x.findRecent(id)
		if !known {
			old, known = v.findInBase(id)
		}
		if *o = (outcome{rows[i], encoded[i]}); fold(o, old, known) {
			b.changes = append(b.changes, change{id, x.stage(o), old, known})
		}
	}
	if err := x.base.Damage(); err != nil { // so a patch may have been folded into a row that was not read
		return 0, err
	}
	revealVectors, revealBare := x.vectors.appendItems(v.Tail.Dead), x.bare.appendItems(v.bare.Tail.Dead)
	x.publishAfter(func() {
		revealVectors()
		revealBare()
		for i := range b.changes {
			x.settle(&b.changes[i])
		}
	})
	return len(b.ids), cmp.Or(x.compact(&x.vectors), x.compact(&x.bare))
}

// stage gives an outcome its place in a tail, unless it is a deletion.
func (x *Index) stage(o *outcome) write {
	w := write{version: o.Version, patched: o.Patched, doubts: o.Doubts, deleted: o.Kind == Delete, inTail: true, bare: o.NoVector}
	if l := x.layer(w.bare); !w.deleted {
		w.row = uint32(l.tail.Len() + len(l.items))
		keyed := x.base.Model != nil && o.Key.Model == x.base.Model.ID
		l.items = append(l.items, tail.Item{
			ID: o.ID, Version: snapshot.Version(o.Version), State: o.state(), Vector: o.Vector, Fields: o.encoded, Key: rvq.Key(o.Key.Words), Keyed: keyed,
		})
	}
	return w
}

// publishAfter changes which write each id has, and gives reads the result. The caller holds x.writing.
func (x *Index) publishAfter(change func()) {
	x.naming.Lock()
	defer x.naming.Unlock()
	change()
	x.publish()
}

// settle makes a change the id's winning write.
func (x *Index) settle(c *change) {
	if c.hadWrite {
		x.retire(c.id, c.old)
	}
	x.doubts.count(c.id.String(), c.new.doubts, 1)
	if c.new.deleted {
		x.deleted.put(c.id, c.new)
	} else {
		x.layer(c.new.bare).ids.Put(c.id, c.new.row)
	}
}

// retire takes out a write that has lost to another. A deletion in the snapshot needs nothing: it is known by what hides it.
func (x *Index) retire(id snapshot.ID, w write) {
	x.doubts.count(id.String(), w.doubts, -1)
	if !w.deleted {
		x.layer(w.bare).kill(w)
	} else if w.inTail {
		x.deleted.remove(id)
	}
}

// compact replaces a layer's tail by one without its dead rows, if those are many. The caller holds x.writing.
func (x *Index) compact(l *layer) error {
	if t := x.view.Load().layer(l == &x.bare).Tail; t.Len()-t.Live <= max(compactFrom, t.Live) {
		return nil
	}
	compacted, err := l.tail.Compacted()
	if err != nil {
		return err
	}
	appended := compacted.Freeze()
	ids := appended.IDs.WithRoom(compacted.Arena, 0, bitset.Paged{})
	x.publishAfter(func() { l.tail, l.ids, l.appended = compacted, ids, appended })
	return nil
}
