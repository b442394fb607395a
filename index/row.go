package index

import (
	"cmp"
)

// Kind says what a write does to its id.
type Kind uint8

const (
	Put    Kind = iota // stores a vector with its fields, in place of any row with that id
	Delete             // removes the row, and uses neither Vector nor Fields
)

// Row is one write. A stored row is the Put that wrote it.
type Row struct {
	Kind   Kind
	ID     string
	Vector []float32
	// Fields holds bool, int64, uint64, float64, string, time.Time and []string values, and []any for other lists,
	// whose members may also be nil, lists and map[string]any. Other numbers, slices and maps are converted to those,
	// and nil values are left out. The members of a map that is not in a list become fields, named "outer.inner".
	Fields map[string]any
	// Version orders the writes to one id. Among equal versions the last one applied wins.
	Version Version
	// Key is optional. It saves work when it comes from the model that the index uses.
	Key Key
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

// Table is a numbered set of rows with distinct ids. Its methods may be called concurrently.
type Table interface {
	// Len counts the rows, deletions included.
	Len() int
	// Row returns row i without its vector.
	Row(i int) Row
	// Vector returns the vector of row i, which is not a deletion. It either fills buf, whose length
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
