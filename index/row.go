package index

import (
	"cmp"

	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
)

// Kind says what a write does to its id.
type Kind uint8

// Put, Delete and Update compete for their id, and the highest version wins. Patch and ConditionalDelete only change what
// the winner left, if that came earlier in their own partition, and it keeps its version. So the outcome does not depend on
// how the partitions are interleaved.
const (
	// Put stores a row, in place of any with that id.
	Put Kind = iota
	// Delete removes the row, and uses neither Vector nor Fields.
	Delete
	// Patch sets the Fields that it has, removes those that are nil, and sets the Vector if it has one. It never makes a row.
	Patch
	// ConditionalDelete removes the row unless that was written at the offset Before, or later.
	ConditionalDelete
	// Update is a Put from a source that leaves out what has not changed. It takes a nil Vector, and the Fields that are
	// [Unchanged] or [UnchangedOrNull], from the row that came before it in its partition.
	Update
	// Truncate removes every row with an earlier version. It has no ID.
	Truncate
)

// HasValues reports whether writes of this kind use Vector and Fields.
func (k Kind) HasValues() bool { return k == Put || k == Patch || k == Update }

// The values of the fields that an [Update] leaves out.
const (
	Unchanged       = fields.Unchanged
	UnchangedOrNull = fields.UnchangedOrNull
)

// Row is one write. A stored row is the Put that would write it.
type Row struct {
	Kind Kind
	// NoVector makes a Put or an Update store a row without a vector, which every read but a search finds.
	NoVector bool
	// Doubts stay with the id until it is written again. An Update gives only those that its outcome bears out.
	Doubts Doubts
	ID     string
	Vector []float32
	// Fields holds bool, int64, uint64, float64, string, time.Time and []string values, and []any for other lists,
	// whose members may also be nil, lists and map[string]any. Other numbers, slices and maps are converted to those,
	// and nil values are left out. The members of a map that is not in a list become fields, named "outer.inner".
	Fields map[string]any
	// Before is the condition of a ConditionalDelete.
	Before int64
	// Version orders the writes to one id. Among equal versions the last one applied wins.
	Version Version
	// Patched is set in a stored row that a Patch or a ConditionalDelete has changed, to the version of the last.
	Patched Version
	// Key is optional. It saves work when it comes from the model that the index uses.
	Key Key
}

func (r *Row) state() snapshot.State {
	return snapshot.State{Patched: snapshot.Version(r.Patched), Doubts: uint32(r.Doubts)}
}

// Version is a write's place in the log.
type Version struct {
	Stamp     int64 // milliseconds since the Unix epoch
	Offset    int64
	Partition int32
	Row       int32
}

// Compare orders versions by stamp, partition, offset and row. The highest wins.
func (v Version) Compare(w Version) int {
	return cmp.Or(cmp.Compare(v.Stamp, w.Stamp), cmp.Compare(v.Partition, w.Partition),
		cmp.Compare(v.Offset, w.Offset), cmp.Compare(v.Row, w.Row))
}

// Key names a row's inverted list. The zero Key means that the row was not encoded.
type Key struct {
	Model uint64 // the ID of the model that chose the words
	Words uint64 // one RVQ word for each stage, 16 bits each, the first stage highest
}

// Table is a numbered set of puts and deletes with distinct ids. Its methods may be called concurrently.
type Table interface {
	// Len counts the rows, deletions included.
	Len() int
	// Row returns row i without its vector.
	Row(i int) Row
	// Vector returns the vector of row i, which must have one. It either fills buf, whose length
	// is the dimension, or returns memory that the caller must not change.
	Vector(i int, buf []float32) []float32
}

// Rows is a Table held in a slice.
type Rows []Row

// Len counts the rows.
func (r Rows) Len() int { return len(r) }

// Row returns row i.
func (r Rows) Row(i int) Row { return r[i] }

// Vector returns the vector of row i.
func (r Rows) Vector(i int, _ []float32) []float32 { return r[i].Vector }
