package index

import (
	"cmp"
	"slices"
	"strings"

	"github.com/cairn-search/cairn/internal/engine/search"
)

// frozen is an index's rows at one moment. Rows never change once stored, so it only lists them.
//
// Its view keeps the tail of that moment, even after the index has compacted it. Until then writers
// append to that tail, which may move its slices, so reading one of its rows takes the index's lock.
type frozen struct {
	x      *Index
	view   search.View
	base   []uint32      // the snapshot's rows and deletions that nothing has replaced
	recent []recentWrite // the writes since
}

type recentWrite struct {
	id string
	write
}

// Table returns the live rows and the remembered deletions as they are now. Later writes do not change
// it. It is valid until the snapshot is closed.
func (x *Index) Table() Table {
	// Holding the writers' lock and not mu lets searches go on meanwhile.
	x.writing.Lock()
	defer x.writing.Unlock()
	base := x.view.Base
	t := &frozen{x: x, view: x.view, recent: make([]recentWrite, 0, len(x.recent))}
	for row := range uint32(base.Rows + base.Deletes) {
		var replaced bool
		if int(row) < base.Rows {
			replaced = x.view.Dead != nil && x.view.Dead.Has(row)
		} else {
			_, replaced = x.recent[string(base.IDs.Bytes(row))]
		}
		if !replaced {
			t.base = append(t.base, row)
		}
	}
	for id, w := range x.recent {
		t.recent = append(t.recent, recentWrite{id, w})
	}
	slices.SortFunc(t.recent, func(a, b recentWrite) int {
		if a.row != b.row {
			return cmp.Compare(a.row, b.row)
		}
		return strings.Compare(a.id, b.id)
	})
	return t
}

func (t *frozen) Len() int { return len(t.base) + len(t.recent) }

func (t *frozen) Row(i int) Row {
	var w recentWrite
	if i < len(t.base) {
		w = recentWrite{string(t.view.Base.IDs.Bytes(t.base[i])), baseWrite(t.view.Base, t.base[i])}
	} else {
		w = t.recent[i-len(t.base)]
		t.x.mu.RLock()
		defer t.x.mu.RUnlock()
	}
	r := Row{ID: w.id, Version: w.version, Deleted: w.deleted}
	if !w.deleted {
		r.Fields = storedFields(&t.view, w.write, nil)
	}
	return r
}

func (t *frozen) Vector(i int, buf []float32) []float32 {
	if i < len(t.base) {
		readVector(&t.view, write{row: t.base[i]}, buf)
		return buf
	}
	t.x.mu.RLock()
	defer t.x.mu.RUnlock()
	readVector(&t.view, t.recent[i-len(t.base)].write, buf)
	return buf
}
