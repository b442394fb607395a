// Package tail holds the rows that are newer than a snapshot, in inverted lists that grow.
package tail

import (
	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/kernels"
)

const (
	// clipSlack is how many steps outside a byte's range a code may lie before its row is a misfit. The
	// range was fitted to a sample, so ordinary rows pass it a little. More slack means fewer rows that
	// every search scans, and larger errors in the distances of those that are clipped.
	clipSlack = 16
	// compactBatch is how many rows Compacted holds as float32 at once.
	compactBatch = 512
)

// Item is a row to append.
type Item struct {
	ID     string
	Vector []float32
	Fields []byte
	// Key is used if Keyed is set, and otherwise computed.
	Key   rvq.Key
	Keyed bool
}

// Cell is the inverted lists that share a first word.
type Cell struct {
	Rows []uint32
	Keys rvq.KeySet
}

// Tail is append-only: a replaced row is only marked dead. It has one writer, who must keep readers out
// during Commit and Kill, but not during Stage.
type Tail struct {
	Model *snapshot.Model // nil means that every row is scanned

	IDs       []string
	Originals space.Originals
	Fields    fields.Tail
	Dead      bitset.Set
	Live      int

	Vectors space.Vectors
	Cells   []Cell
	// Misfits are in no list, because the model says little about where they are.
	Misfits     []uint32
	IsMisfit    bitset.Set
	LiveMisfits int

	dim    int
	misses space.Misses
	keys   []rvq.Key // each row's, so that Compacted need not search for them again

	// Stage's scratch space.
	point   space.Point
	encoder *rvq.Encoder
}

// New returns an empty tail.
func New(dim int, model *snapshot.Model) *Tail {
	t := &Tail{Model: model, dim: dim}
	if model != nil {
		t.Vectors = model.Encoder.Vectors()
		t.Cells = make([]Cell, model.Codebook.Sizes[0])
		t.encoder = rvq.NewEncoder(&model.Codebook)
	}
	return t
}

// Len counts the rows, dead ones too.
func (t *Tail) Len() int { return len(t.IDs) }

// Staged is rows that are encoded but not yet visible.
type Staged struct {
	items     []Item
	bias      []float32
	misfit    []bool
	originals space.Originals
	vectors   space.Vectors
}

// Stage does the slow part of appending, and fills in the keys of items.
//
// Readers may search meanwhile. They see only the lengths that the last Commit gave them, and Stage
// writes either past those, in the slices' spare room, or in new memory. A second Stage would write to
// the same room, so only the last one may be committed.
func (t *Tail) Stage(items []Item) *Staged {
	s := &Staged{items: items, vectors: t.Vectors, originals: t.withOriginals(items)}
	if t.Model == nil {
		return s
	}
	s.bias = make([]float32, len(items))
	s.misfit = make([]bool, len(items))
	s.vectors.Data = extend(t.Vectors.Data, len(items)*t.Vectors.Stride())
	encoder, codebook := &t.Model.Encoder, &t.Model.Codebook
	for i := range items {
		item := &items[i]
		squaredNorm := kernels.SquaredNorm(item.Vector)
		encoder.Row(&t.point, item.Vector, squaredNorm)
		s.vectors.Store(t.Len()+i, &t.point)
		if !item.Keyed || !codebook.Valid(item.Key) {
			item.Key = t.encoder.Encode(t.point.Codes)
		}
		s.misfit[i] = !encoder.Holds(squaredNorm) || clipped(t.point.Codes) ||
			t.encoder.Error(t.point.Codes, item.Key) > t.Model.MisfitError
		for stage := range codebook.Sizes {
			s.bias[i] += codebook.Bias(encoder.Geometry, item.Key, stage)
		}
	}
	return s
}

// withOriginals returns the originals followed by the items', in the narrowest type that holds them all.
func (t *Tail) withOriginals(items []Item) space.Originals {
	for _, item := range items {
		t.misses.Add(item.Vector)
	}
	o := space.Originals{Kind: t.misses.Narrowest(), Data: t.Originals.Data}
	size := t.dim * o.Kind.Size()
	if o.Kind != t.Originals.Kind {
		o.Data = extend(nil, t.Len()*size)[:0]
		v := make([]float32, t.dim)
		for row := range t.Len() {
			t.Originals.Read(v, row)
			o.Data = o.Kind.Append(o.Data, v)
		}
	}
	o.Data = extend(o.Data, len(items)*size)[:len(o.Data)]
	for _, item := range items {
		o.Data = o.Kind.Append(o.Data, item.Vector)
	}
	return o
}

// clipped reports whether storing codes as bytes moves them by much more than rounding did.
func clipped(codes []int16) bool {
	for _, c := range codes {
		if c < -clipSlack || c > space.MaxCode+clipSlack {
			return true
		}
	}
	return false
}

// extend returns b with n more bytes, leaving b itself as readers know it. When it must copy, it adds
// half as much room again: doubling would copy less often, but leave more of a large tail unused.
func extend(b []byte, n int) []byte {
	if len(b)+n > cap(b) {
		b = append(simd.MakeLarge[byte](len(b)*3/2 + n)[:0], b...)
	}
	return b[:len(b)+n]
}

// Commit makes the rows of the last Stage visible, in order, after those already there.
func (t *Tail) Commit(s *Staged) {
	t.Originals = s.originals
	t.Vectors = s.vectors
	for i, item := range s.items {
		row := uint32(t.Len())
		t.IDs = append(t.IDs, item.ID)
		t.keys = append(t.keys, item.Key)
		if len(t.Dead) < bitset.Words(t.Len()) {
			t.Dead = append(t.Dead, 0)
			t.IsMisfit = append(t.IsMisfit, 0)
		}
		t.Fields.Add(item.Fields)
		t.Live++
		switch {
		case t.Model == nil: // there are no lists
		case s.misfit[i]:
			t.Misfits = append(t.Misfits, row)
			t.IsMisfit.Add(row)
			t.LiveMisfits++
		default:
			cell := &t.Cells[item.Key.Word(0)]
			cell.Rows = append(cell.Rows, row)
			cell.Keys.Add(&t.Model.Codebook, item.Key, s.bias[i])
		}
	}
}

// Kill marks a live row dead.
func (t *Tail) Kill(row uint32) {
	t.Dead.Add(row)
	t.Live--
	if t.IsMisfit.Has(row) {
		t.LiveMisfits--
	}
}

// Compacted returns a new tail of the live rows, in the same order. Like Stage, it lets readers be.
func (t *Tail) Compacted() *Tail {
	fresh := New(t.dim, t.Model)
	vectors := make([]float32, compactBatch*t.dim)
	var items []Item
	for row, id := range t.IDs {
		if !t.Dead.Has(uint32(row)) {
			v := vectors[len(items)*t.dim:][:t.dim]
			t.Originals.Read(v, row)
			items = append(items, Item{ID: id, Vector: v, Fields: t.Fields.Row(row), Key: t.keys[row], Keyed: true})
		}
		if len(items) == compactBatch || row == t.Len()-1 {
			fresh.Commit(fresh.Stage(items))
			items = items[:0]
		}
	}
	return fresh
}
