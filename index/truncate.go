package index

import (
	"cmp"
	"strings"

	"github.com/cairn-search/cairn/internal/engine/snapshot"
)

// truncates reports whether a write is known to have come before a truncation, whose version is zero if there has been none.
func truncates(truncation, v Version) bool {
	return truncation != Version{} && v.Compare(truncation) < 0 && !tiesWith(truncation, v)
}

// tiesWith reports whether a write is from another partition than a truncation, and from the same millisecond. Nothing says
// which came first. The write stays, since a table is usually filled again at once, and is in doubt.
func tiesWith(truncation, v Version) bool {
	return truncation != Version{} && v.Stamp == truncation.Stamp && v.Partition != truncation.Partition
}

// truncate takes out the rows and deletions up to a version. The caller holds x.writing.
func (x *Index) truncate(at Version) (err error) {
	var tied []Row
	x.publishAfter(func() {
		for id, w := range x.winners {
			if w.version.Stamp < at.Stamp || w.version == at && !w.deleted {
				x.retire(snapshot.NewID(id), w)
			} else if tiesWith(at, w.version) || truncates(at, w.version) {
				tied = append(tied, Row{ID: strings.Clone(id)})
			}
		}
		if at.Compare(Version(x.history.Truncated)) > 0 {
			x.history.Truncated = snapshot.Version(at)
		}
	})
	// A row from the truncation's own millisecond leaves a deletion. It may have beaten a write that ties with the
	// truncation, and a reader that gets that write last must drop it too.
	settleTie := func(o *outcome, old write, _ bool) bool {
		if tiesWith(at, old.version) {
			return x.restate(o, old, old.doubts|Unordered)
		}
		o.Row = Row{Kind: Delete, ID: o.ID, Version: old.version, Doubts: old.doubts & Unordered}
		return true
	}
	for n, none := 0, make([][]byte, applyBatch); len(tied) > 0 && err == nil; tied = tied[n:] {
		n, err = x.apply(tied, none, settleTie)
	}
	return cmp.Or(err, x.compact(&x.vectors), x.compact(&x.bare))
}

// winners yields each id with its winning write, as of the last view. The caller holds x.writing, and may retire them.
func (x *Index) winners(yield func(string, write) bool) {
	v := x.view.Load()
	for n := range uint32(x.base.Deletes) {
		if id, w, ok := x.storedDeletion(n); ok && !yield(id, w) {
			return
		}
	}
	for n, e := range x.deleted.entries {
		if e.holds && !yield(x.deleted.ids.String(uint32(n)), e.write) {
			return
		}
	}
	for _, bare := range []bool{false, true} {
		l := v.layer(bare)
		for row := uint32(0); l.Base.Live > l.Replaced && int(row) < l.Base.Rows; row++ {
			if !l.Dead.Has(row) && !yield(storedWrite(l.Base, snapshot.Entry{Number: row}, bare)) {
				return
			}
		}
		for row := range uint32(l.Tail.Len()) {
			if !l.Tail.Dead.Has(row) && !yield(l.Tail.IDs.String(row), tailWrite(l.Tail, row, bare)) {
				return
			}
		}
	}
}

// storedDeletion returns a deletion of the snapshot, and whether it is still its id's winning write. The caller holds x.writing.
func (x *Index) storedDeletion(n uint32) (id string, w write, wins bool) {
	e := snapshot.Entry{Number: n, Deleted: true}
	id, w = storedWrite(x.base, e, false)
	if !x.base.Has(e) || !x.view.Load().stands(w) {
		return id, w, false
	}
	_, replaced := x.findRecent(snapshot.NewID(id))
	return id, w, !replaced
}
