package tail

import (
	"slices"

	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/sketch"
	"github.com/cairn-search/cairn/internal/spill"
)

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
