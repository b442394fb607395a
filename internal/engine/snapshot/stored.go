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

// Entry is a row or a deletion. The two are numbered apart.
type Entry struct {
	Number  uint32
	Deleted bool
}

// Identify returns an entry's id, which borrows the file's memory, and its version.
func (s *Stored) Identify(e Entry) (string, Version) {
	f, at := s.Files[0], e.Number
	if !e.Deleted {
		f, at = s.Locate(at)
		return f.IDs.String(at), f.Versions[at]
	}
	for i := 1; int(at) >= f.Deletes; i++ {
		at -= uint32(f.Deletes)
		f = s.Files[i]
	}
	at += uint32(f.Rows)
	return f.IDs.String(at), f.Versions[at]
}

// Find returns the row or deletion that an id has, with its version.
func (d *Data) Find(id ID) (e Entry, v Version, ok bool) {
	rows, deletes := d.Rows, d.Deletes // in the files before the one at hand
	for _, f := range slices.Backward(d.Files) {
		rows, deletes = rows-f.Rows, deletes-f.Deletes
		// The last file to have the id has its last write, so that one is not gone.
		if at, found := f.IDs.Find(id); found && int(at) < f.Rows {
			return Entry{Number: uint32(rows) + at}, f.Versions[at], true
		} else if found {
			return Entry{Number: uint32(deletes-f.Rows) + at, Deleted: true}, f.Versions[at], true
		}
	}
	return e, v, false
}

// Successor is a table of rows that came from a snapshot and later writes. A build that is given one can
// keep the work that went into the snapshot.
type Successor interface {
	// Origin returns the snapshot, and its rows and deletions that no write has replaced. The table starts
	// with those, in that order.
	Origin() (d *Data, rows, deletes []uint32)
}
