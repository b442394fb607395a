package tail

import (
	"runtime"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/sketch"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/internal/spill"
)

const (
	// compactBatch is how many rows Compacted holds as float32 at once.
	compactBatch = 512
	// A tail's Fit is taken from one row in fitEvery, which leaves enough of the shortest that is probed.
	fitEvery = 3
)

// Item is a row to append.
type Item struct {
	ID      string
	Version snapshot.Version
	State   snapshot.State
	Vector  []float32
	Fields  []byte
	// Key is used if Keyed is set, and otherwise computed.
	Key   rvq.Key
	Keyed bool
}

// Writer makes one tail after another. It is for one goroutine. A replaced row is only marked dead.
type Writer struct {
	// Arena has the rows. What else is put in it lasts as long as they do.
	Arena *spill.Arena

	model *snapshot.Model
	dim   int
	// keepsOriginals says, by their kind, whether the originals serve as the codes too.
	keepsOriginals [space.Int8 + 1]bool

	next              Tail
	fields            fields.TailWriter
	dead, isHighError bitset.Pager
	// owned says which cells no tail has, so that they may be changed.
	owned []bool

	lossy    space.LossyKinds
	keys     []rvq.Key // each row's, so that Compacted need not search for them again
	point    space.Point
	codes    []uint8
	encoder  *rvq.Encoder
	sketcher *sketch.Writer // nil unless the model suits sketches
}

// NewWriter returns a writer with no rows. The model may be nil. For rows without a vector, dim is 0.
// Unless searched is set, the rows are only stored.
func NewWriter(dim int, model *snapshot.Model, budget *spill.Budget, searched bool) *Writer {
	if !searched {
		model = nil
	}
	w := &Writer{Arena: &spill.Arena{Budget: budget}, model: model, dim: dim}
	w.fields = fields.TailWriter{Arena: w.Arena, Unindexed: !searched}
	if model != nil {
		w.next.Vectors = model.Encoder.Vectors()
		w.next.Cells = slices.Repeat([]*Cell{{}}, model.Codebook.Sizes[0])
		w.owned = make([]bool, len(w.next.Cells))
		for kind := range w.keepsOriginals {
			w.keepsOriginals[kind] = model.Encoder.KeepsOriginals(space.Kind(kind))
		}
		w.encoder = rvq.NewEncoder(&model.Codebook)
		if sketch.Suits(&model.Encoder) {
			w.sketcher = sketch.NewWriter(&model.Codebook)
		}
	}
	return w
}

// Len counts the rows, dead ones too.
func (w *Writer) Len() int { return w.next.Len() }

// Append adds live rows, in order, and keeps no reference to them.
func (w *Writer) Append(items []Item) {
	t := &w.next
	w.appendOriginals(items)
	switch {
	case w.model == nil:
	case w.keepsOriginals[t.Originals.Kind]:
		t.Vectors.Data = t.Originals.Data
	default: // if the codes were the originals until now, those have moved to an array of their own
		size := len(items) * t.Vectors.Stride()
		t.Vectors.Data = spill.Grow(w.Arena, t.Vectors.Data, size)[:len(t.Vectors.Data)+size]
	}
	t.Versions = spill.Grow(w.Arena, t.Versions, len(items))
	for i := range items {
		item := &items[i]
		if w.model != nil {
			w.list(item, uint32(t.Len()))
		}
		t.States.Append(w.Arena, t.Len(), item.State)
		t.IDs.Append(w.Arena, item.ID)
		t.Versions = append(t.Versions, item.Version)
		w.fields.Add(item.Fields)
	}
	t.Live += len(items)
}

// list stores a row's code, and puts the row in its inverted list or among the high-error rows.
func (w *Writer) list(item *Item, row uint32) {
	t, encoder, codebook := &w.next, &w.model.Encoder, &w.model.Codebook
	squaredNorm := encoder.RowNorm(item.Vector)
	encoder.Row(&w.point, item.Vector, squaredNorm)
	if !w.keepsOriginals[t.Originals.Kind] {
		t.Vectors.Store(int(row), &w.point)
	}
	key := item.Key
	if !item.Keyed || !codebook.Valid(key) {
		key = w.encoder.Encode(w.point.Listed)
	}
	w.keys = spill.Append(w.Arena, w.keys, key)
	// A row that is far from its key is still found through it, since no other is nearer to a query there. But
	// under a projection, it may be far along directions that the codes have dropped.
	var keyError float32
	measured := encoder.Projection != nil || row%fitEvery == 0
	if measured {
		keyError = w.encoder.Error(w.point.Listed, key)
	}
	if !encoder.CanRank(squaredNorm) || encoder.Clipped(&w.point) || encoder.Projection != nil && keyError > w.model.MaxKeyError {
		t.HighErrorRows = append(t.HighErrorRows, row)
		w.isHighError.Add(row)
		t.LiveHighErrorRows++
		return
	}
	if measured {
		t.Fit.Add(keyError)
	}
	if w.point.Outlying {
		t.Outlying = append(t.Outlying, row)
	}
	w.addToCell(row, key)
}

// appendOriginals keeps all the originals in the narrowest type that holds them.
func (w *Writer) appendOriginals(items []Item) {
	if w.dim == 0 {
		return
	}
	for i := range items {
		w.lossy.Add(items[i].Vector)
	}
	old, kind := w.next.Originals, w.lossy.Narrowest()
	data := old.Data
	if kind != old.Kind {
		data = spill.GrowCold(w.Arena, []byte(nil), w.Len()*w.dim*kind.Size())
		v := make([]float32, w.dim)
		for row := range w.Len() {
			old.Read(v, row)
			data = kind.Append(data, v)
		}
		if !w.keepsOriginals[old.Kind] || w.keepsOriginals[kind] { // or else they go on as the codes
			spill.Drop(w.Arena, old.Data)
		}
	}
	data = spill.GrowCold(w.Arena, data, len(items)*w.dim*kind.Size())
	for i := range items {
		data = kind.Append(data, items[i].Vector)
	}
	w.next.Originals = space.Originals{Kind: kind, Data: data}
}

// IsDead reports whether a row has been killed.
func (w *Writer) IsDead(row uint32) bool { return w.dead.Has(row) }

// Kill marks a live row dead.
func (w *Writer) Kill(row uint32) {
	w.dead.Add(row)
	w.next.Live--
	if w.isHighError.Has(row) {
		w.next.LiveHighErrorRows--
	}
}

// Freeze returns the rows as they are now.
func (w *Writer) Freeze() *Tail {
	t := w.next
	t.Fields, t.Dead, t.IsHighError, t.Cells = w.fields.Freeze(), w.dead.Freeze(), w.isHighError.Freeze(), slices.Clone(t.Cells)
	t.Fields.IDs = &t.IDs
	t.pin = w.Arena.Pin()
	clear(w.owned)
	return &t
}

// Compacted returns a new writer with the live rows, in the same order. It fails if they cannot spill.
func (w *Writer) Compacted() (*Writer, error) {
	t, fresh := w.Freeze(), NewWriter(w.dim, w.model, w.Arena.Budget, !w.fields.Unindexed)
	vectors := make([]float32, compactBatch*w.dim)
	var items []Item
	for row := range t.Len() {
		if !t.Dead.Has(uint32(row)) {
			item := Item{ID: t.IDs.String(uint32(row)), Version: t.Versions[row], State: t.States.Of(uint32(row)), Fields: t.Fields.Row(row)}
			item.Vector = vectors[len(items)*w.dim:][:w.dim]
			t.Read(item.Vector, row)
			if w.model != nil {
				item.Key, item.Keyed = w.keys[row], true
			}
			items = append(items, item)
		}
		if len(items) == compactBatch || row == t.Len()-1 {
			fresh.Append(items)
			items = items[:0]
			if err := fresh.Arena.Err(); err != nil {
				fresh.Arena.Close()
				return nil, err
			}
		}
	}
	runtime.KeepAlive(t)
	return fresh, nil
}

// Cell is the rows that share a first word. They have sketches if the model suits those, and otherwise keys.
type Cell struct {
	Rows []uint32
	Keys rvq.KeySet
	// Blocks numbers its full blocks among the tail's Sketches. Open is the block after those, which changes with
	// each new row.
	Blocks []uint32
	Open   []byte
}

// ownCell returns a cell that no tail has, so that it may be changed.
func (w *Writer) ownCell(word uint16) *Cell {
	cell := w.next.Cells[word]
	if !w.owned[word] {
		cell = new(*cell)
		cell.Open = slices.Clone(cell.Open)
		w.next.Cells[word], w.owned[word] = cell, true
	}
	return cell
}

// addToCell lists a row whose codes have been stored.
func (w *Writer) addToCell(row uint32, key rvq.Key) {
	cell, codebook := w.ownCell(key.Word(0)), &w.model.Codebook
	place := len(cell.Rows) % sketch.Block
	cell.Rows = append(cell.Rows, row)
	if w.sketcher == nil {
		var bias float32
		for stage := range codebook.Sizes {
			bias += codebook.Bias(w.model.Encoder.Geometry, key, stage)
		}
		cell.Keys.Add(codebook, key, bias)
		return
	}
	if cell.Open == nil {
		cell.Open = make([]byte, sketch.Bytes(codebook.Width, sketch.Block))
	}
	w.sketcher.Write(cell.Open, place, w.next.Vectors.Codes(&w.codes, row), key.Word(0))
	if place == sketch.Block-1 {
		cell.Blocks = append(cell.Blocks, uint32(len(w.next.Sketches)/len(cell.Open)))
		w.next.Sketches = spill.Append(w.Arena, w.next.Sketches, cell.Open...)
	}
}
