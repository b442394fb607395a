package index

import (
	"fmt"
	"slices"
	"strings"

	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/tail"
)

const (
	// applyBatch bounds how long a write keeps searches waiting.
	applyBatch = 512
	// compactFrom is how many dead rows a tail may always hold. Past that, it holds no more than live ones.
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

func (x *Index) apply(rows []Row, encoded [][]byte) {
	t := x.view.Tail
	rows = slices.Clone(rows)
	items, newer := make([]tail.Item, 0, len(rows)), rows[:0]
	for i, r := range rows {
		if old, ok := x.find(r.ID); ok && r.Version.Compare(old.version) < 0 {
			continue
		}
		r.ID = strings.Clone(r.ID) // it may be part of a large buffer
		if newer = append(newer, r); !r.Deleted {
			keyed := t.Model != nil && r.Key.Model == t.Model.ID
			items = append(items, tail.Item{ID: r.ID, Vector: r.Vector, Fields: encoded[i], Key: rvq.Key(r.Key.Words), Keyed: keyed})
		}
	}
	staged, next := t.Stage(items), uint32(t.Len())

	x.mu.Lock()
	defer x.mu.Unlock()
	t.Commit(staged)
	for _, r := range newer {
		w := write{version: r.Version, row: next, deleted: r.Deleted, inTail: true}
		if !r.Deleted {
			next++
		}
		// The id may occur twice in this batch, so it is looked up again.
		old, ok := x.find(r.ID)
		if ok && w.version.Compare(old.version) < 0 {
			x.kill(w)
			continue
		}
		if x.recent[r.ID] = w; ok {
			x.kill(old)
		}
	}
}

func (x *Index) kill(w write) {
	switch v := &x.view; {
	case w.deleted:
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
