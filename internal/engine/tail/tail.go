// Package tail holds the rows that are newer than a snapshot, in inverted lists that grow.
package tail

import (
	"runtime"

	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/internal/spill"
)

// Tail is the rows that a [Writer] had at one moment. It never changes, so searches need no lock.
//
// It shares most of its memory with the writer and with later tails. That is safe because rows are only ever
// appended, past the ends of this one's slices, and what does change is copied first: the dead set a page at
// a time, and the cells one by one.
type Tail struct {
	IDs       snapshot.IDs // without its Hash, which only the writer has
	Versions  []snapshot.Version
	States    snapshot.States
	Originals space.Originals
	Fields    fields.Tail
	Dead      bitset.Paged
	Live      int

	// The rest is empty without a model, and then every row is scanned.
	Vectors  space.Vectors
	Cells    []*Cell
	Sketches []byte // blocks of the cells, in the order that they filled
	// Fit is that of the rows in the cells.
	Fit snapshot.Fit
	// HighErrorRows lie outside the codes' range or, under a projection, far from every key. They are in no list,
	// and every search measures them.
	HighErrorRows     []uint32
	IsHighError       bitset.Paged
	LiveHighErrorRows int
	// Outlying are the listed rows that lie outside the model's projection.
	Outlying []uint32

	// pin keeps the arrays mapped, so whoever reads them must keep the Tail alive meanwhile.
	pin spill.Pin
}

// Read copies a row's original into dst, whose length is the dimension.
func (t *Tail) Read(dst []float32, row int) {
	t.Originals.Read(dst, row)
	runtime.KeepAlive(t)
}

// InMemory returns about how much memory the tail takes. Only its large arrays can be counted exactly.
func (t *Tail) InMemory() int64 {
	const heapBytesPerRow = 64
	small := min(len(t.Originals.Data)+len(t.Vectors.Data), spill.SmallBytes)
	for _, cell := range t.Cells {
		small += len(cell.Open)
	}
	return t.pin.InMemory() + int64(small+heapBytesPerRow*t.Len())
}

// Len counts the rows, dead ones too.
func (t *Tail) Len() int { return len(t.Versions) }
