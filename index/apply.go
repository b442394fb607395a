package index

import (
	"fmt"
	"strings"

	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/tail"
)

const (
	// applyBatch is how many rows are made visible at once. It bounds how long a write keeps searches
	// waiting; a smaller one would take the lock more often.
	applyBatch = 512
	// compactFrom is how many dead rows a tail may always hold, so that a small one is not copied over
	// and over. Past that, it holds no more than live ones, and so each row copied is paid for by a write.
	compactFrom = 1024
)

// Apply puts and deletes rows, and keeps no reference to them. For each id the highest version wins,
// whatever the order of arrival, so applying a row twice is harmless. If a row fails
// [Schema.CheckRow], none is applied. Searches may see the first rows before the last.
func (x *Index) Apply(rows []Row) error {
	encoded := make([][]byte, len(rows))
	for i, r := range rows {
		var err error
		if encoded[i], err = x.schema.encodeRow(r); err != nil {
			return fmt.Errorf("row %d: %w", i, err)
		}
	}
	x.writing.Lock()
	defer x.writing.Unlock()
	for at := 0; at < len(rows); at += applyBatch {
		x.apply(rows[at:min(at+applyBatch, len(rows))], encoded[at:])
		if t := x.view.Tail; t.Len()-t.Live > max(compactFrom, t.Live) {
			x.compact()
		}
	}
	return nil
}

// apply writes one batch, given each row's encoded fields. The caller holds x.writing.
//
// It makes two passes, so that searches wait only for the second. The first drops the rows that lose to
// what the index already holds, and stages the rest, which is the slow part. The second commits them
// and retires what they replace, under one lock, so that no search sees an id twice or not at all.
//
// The first pass does not compare the batch's rows with each other. If versions 5 and then 3 of one id
// arrive together, both are staged, and both get a row of the tail. The second pass therefore looks each
// id up again: it finds 5 when it comes to 3, and kills the row of 3.
func (x *Index) apply(rows []Row, encoded [][]byte) {
	t := x.view.Tail
	items := make([]tail.Item, 0, len(rows))
	newer := make([]Row, 0, len(rows))
	for i, r := range rows {
		if old, ok := x.find(r.ID); ok && r.Version.Compare(old.version) < 0 {
			continue
		}
		r.ID = strings.Clone(r.ID) // it may be part of a large buffer
		newer = append(newer, r)
		if !r.Deleted {
			keyed := t.Model != nil && r.Key.Model == t.Model.ID
			items = append(items, tail.Item{ID: r.ID, Vector: r.Vector, Fields: encoded[i], Key: rvq.Key(r.Key.Words), Keyed: keyed})
		}
	}
	staged := t.Stage(items)
	nextRow := uint32(t.Len())

	x.mu.Lock()
	defer x.mu.Unlock()
	t.Commit(staged)
	for _, r := range newer {
		w := write{version: r.Version, row: nextRow, deleted: r.Deleted, inTail: true}
		if !r.Deleted {
			nextRow++
		}
		old, known := x.find(r.ID)
		if known && w.version.Compare(old.version) < 0 {
			x.kill(w)
			continue
		}
		x.recent[r.ID] = w
		if known {
			x.kill(old)
		}
	}
}

// kill hides the row of a write that has lost to another.
func (x *Index) kill(w write) {
	v := &x.view
	switch {
	case w.deleted: // a deletion has no row
	case w.inTail:
		v.Tail.Kill(w.row)
	default:
		if v.Dead == nil {
			v.Dead = bitset.New(v.Base.Rows)
		}
		v.Dead.Add(w.row)
		v.Replaced++
	}
}

// compact replaces the tail by one without its dead rows. The caller holds x.writing, so the old tail
// stays as it is while it is copied, and searches wait only while the rows are renumbered.
func (x *Index) compact() {
	fresh := x.view.Tail.Compacted()
	x.mu.Lock()
	defer x.mu.Unlock()
	x.view.Tail = fresh
	for row, id := range fresh.IDs {
		w := x.recent[id]
		w.row = uint32(row)
		x.recent[id] = w
	}
}
