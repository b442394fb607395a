package snapshot

import (
	"slices"

	"github.com/cairn-search/cairn/internal/engine/fields"
)

// Stored is the rows as their owner wrote them: originals, ids, versions and fields. They stay in their
// files, so that only what a walk reads need be in memory.
type Stored struct {
	Files  []*File
	Fields fields.Sets
}

// Locate returns the file that holds a row, and the row's number in it.
func (s *Stored) Locate(row uint32) (*File, uint32) {
	i := 0
	for ; int(row) >= s.Files[i].Rows; i++ {
		row -= uint32(s.Files[i].Rows)
	}
	return s.Files[i], row
}

// LocateOriginal is Locate for a row's vector, which may be borrowed from an earlier file.
func (s *Stored) LocateOriginal(row uint32) (*File, uint32) {
	f, at := s.Locate(row)
	for int(at) >= f.owned() {
		f, at = s.Locate(f.DuplicateOf[int(at)-f.nodes()])
	}
	return f, at
}

// Entry is a row or a deletion. The two are numbered apart.
type Entry struct {
	Number  uint32
	Deleted bool
}

// Identify returns an entry's id, which borrows the file's memory, its version and its state.
func (s *Stored) Identify(e Entry) (string, Version, State) {
	f, at := s.Files[0], e.Number
	if e.Deleted {
		for i := 1; int(at) >= f.Deletes; i++ {
			at -= uint32(f.Deletes)
			f = s.Files[i]
		}
		at += uint32(f.Rows)
	} else {
		f, at = s.Locate(at)
	}
	return f.IDs.String(at), f.Versions[at], f.States.Of(at)
}

// entry returns what has a number in a file, given the rows and deletions of the files before.
func (d *File) entry(at uint32, rows, deletes int) Entry {
	if int(at) < d.Rows {
		return Entry{Number: uint32(rows) + at}
	}
	return Entry{Number: uint32(deletes-d.Rows) + at, Deleted: true}
}

// Has reports whether no later file has replaced an entry.
func (d *Data) Has(e Entry) bool {
	if e.Deleted {
		return d.GoneDeletes == nil || !d.GoneDeletes.Has(e.Number)
	}
	return !d.IsGone(e.Number)
}

// Find returns the row or deletion that an id has, with its version and state.
func (d *Data) Find(id ID) (e Entry, v Version, s State, ok bool) {
	rows, deletes := d.Rows, d.Deletes // in the files before the one at hand
	for _, f := range slices.Backward(d.Files) {
		rows, deletes = rows-f.Rows, deletes-f.Deletes
		if at, found := f.IDs.Find(id); found {
			e = f.entry(at, rows, deletes)
			return e, f.Versions[at], f.States.Of(at), d.Has(e)
		}
	}
	return e, v, s, false
}

// Doubted yields the entries that have doubts, and are not gone.
func (d *Data) Doubted(yield func(Entry) bool) {
	rows, deletes := 0, 0
	for _, f := range d.Files {
		for _, s := range f.States {
			if e := f.entry(s.Entry, rows, deletes); s.Doubts != 0 && d.Has(e) && !yield(e) {
				return
			}
		}
		rows, deletes = rows+f.Rows, deletes+f.Deletes
	}
}

// Successor is a table of rows that came from a snapshot and later writes. A build that is given one can
// keep the work that went into the snapshot.
type Successor interface{ Origin() Origin }

// Origin is where a table comes from.
type Origin struct {
	Data *Data
	// Rows, Deletes and BareRows are those of Data that no write has replaced. The table starts with them, in that order.
	Rows, Deletes, BareRows []uint32
	// History takes in the later writes.
	History History
}
