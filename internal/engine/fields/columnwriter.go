package fields

import (
	"encoding/binary"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/spill"
)

// columnWriter writes one field's column.
type columnWriter struct {
	arena spill.Arena
	rows  int
	dense bool
	keys  *tableWriter
	// holders has the rows of each rank in turn, ascending, and ends says where each rank's end.
	holders []uint32
	ends    []int
}

// newColumnWriter ranks a field's keys, given their uses in order of key and row.
func (b *builder) newColumnWriter(uses []keyUse, rows int) *columnWriter {
	w := &columnWriter{arena: spill.Arena{Budget: b.arena.Budget}, rows: rows}
	w.keys = newTableWriter(&w.arena)
	lists := b.key(&uses[len(uses)-1])[0] >= kindList
	w.dense = !lists && len(uses)*denseShare >= rows
	if w.dense && len(uses) < rows { // the others get the empty key
		missing := bitset.New(rows)
		for i := range uses {
			missing.Add(uses[i].row)
		}
		missing.Invert(rows)
		w.holders = missing.AppendRows(spill.Make[uint32](&w.arena, rows)[:0])
		w.endRank(nil)
	}
	for i := range uses {
		w.holders = spill.Append(&w.arena, w.holders, uses[i].row)
		if i+1 == len(uses) || b.compare(&uses[i], &uses[i+1]) != 0 {
			w.endRank(b.key(&uses[i]))
		}
	}
	return w
}

func (w *columnWriter) endRank(key []byte) {
	w.keys.add(key)
	w.ends = spill.Append(&w.arena, w.ends, len(w.holders))
}

// ranks yields each rank with its rows.
func (w *columnWriter) ranks(yield func(rank int, rows []uint32) bool) {
	start := 0
	for rank, end := range w.ends {
		if !yield(rank, w.holders[start:end]) {
			return
		}
		start = end
	}
}

func (w *columnWriter) writeTo(out *writer) {
	out.table(w.keys)
	w.writeRowsByRank(out)
	w.writeRanksByRow(out)
}

// writeRowsByRank writes a column's members from starts to bitmaps.
func (w *columnWriter) writeRowsByRank(out *writer) {
	size := bitmapSize(w.rows)
	starts := spill.Make[int](&w.arena, len(w.ends)+1)
	frequent, totals := []int(nil), []int{0}
	var postings, bitmaps []byte
	for rank, rows := range w.ranks {
		if postingBytes*len(rows) < size {
			postings = spill.Grow(&w.arena, postings, postingBytes*len(rows))
			for _, row := range rows {
				postings = binary.LittleEndian.AppendUint32(postings, row)
			}
		} else {
			frequent, totals = append(frequent, rank), append(totals, totals[len(frequent)]+len(rows))
			bitmaps = spill.Grow(&w.arena, bitmaps, size)[:len(bitmaps)+size]
			for _, row := range rows {
				bitmaps[len(bitmaps)-size+int(row/8)] |= 1 << (row % 8)
			}
		}
		starts[rank+1] = len(postings) / postingBytes
	}
	out.ints(starts)
	out.bytes(postings)
	out.ints(frequent)
	out.ints(totals)
	out.bytes(bitmaps)
}

// writeRanksByRow writes a column's buckets and ranks.
func (w *columnWriter) writeRanksByRow(out *writer) {
	entries := spill.Make[int](&w.arena, len(w.holders))[:0]
	lowBits, rankBits := entryBits(w.rows, len(w.holders), len(w.ends))
	if w.dense {
		entries = entries[:w.rows]
		for rank, rows := range w.ranks {
			for _, row := range rows {
				entries[row] = rank
			}
		}
		out.ints(nil)
		out.ints(entries)
		return
	}
	for rank, rows := range w.ranks {
		for _, row := range rows {
			entries = append(entries, int(row)<<rankBits|rank)
		}
	}
	slices.Sort(entries)
	buckets := spill.Make[int](&w.arena, bucketsFor(w.rows, lowBits)+1)
	for i, e := range entries {
		buckets[e>>(lowBits+rankBits)+1]++
		entries[i] = e & (1<<(lowBits+rankBits) - 1)
	}
	for i := 1; i < len(buckets); i++ {
		buckets[i] += buckets[i-1]
	}
	out.ints(buckets)
	out.ints(entries)
}
