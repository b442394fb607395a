package fields

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"sort"

	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/spill"
)

// An array with an entry for every row is worth its space if one row in this many needs one. Such an
// array is read without a search, so a higher number would spend space on speed.
const denseShare = 8

// Build stores and indexes the fields of some rows, and returns the pieces of a blob for Open, which lie in a.
// It calls row once for each row, in order, for bytes that Append made, and does not keep them.
func Build(a *spill.Arena, rows int, row func(i int) ([]byte, error)) ([][]byte, error) {
	if err := checkRows(rows); err != nil {
		return nil, err
	}
	b := newBuilder(a)
	for i := range rows {
		encoded, err := row(i)
		if err != nil {
			return nil, err
		}
		if err := b.add(i, encoded); err != nil {
			return nil, fmt.Errorf("row %d: %w", i, err)
		}
	}
	if len(b.holders) == 0 {
		return nil, nil
	}
	if len(b.holders)*denseShare >= rows {
		b.stored.offsets, b.holders = b.offsetsByRow(rows), nil
	}
	names, indexes := b.index(rows)
	head, middle := writer{arena: a}, writer{arena: a}
	head.ints(b.holders)
	head.tableHead(b.stored)
	middle.table(names)
	middle.tableHead(indexes)
	return [][]byte{head.data, b.stored.data, middle.data, indexes.data}, a.Err()
}

// builder gathers rows, and every key that they have. It finds equal keys by sorting, since a map could not spill.
type builder struct {
	arena   *spill.Arena
	holders []int // the rows that have fields
	stored  *tableWriter
	columns map[string]uint32
	uses    []keyUse
	keys    []byte
	keyer   keyer
	row     uint32 // the one at hand
}

func newBuilder(a *spill.Arena) *builder {
	b := &builder{arena: a, stored: newTableWriter(a), columns: map[string]uint32{}}
	b.keyer.add = b.use
	return b
}

// keyUse is one key of one row.
type keyUse struct {
	head                uint64 // see entry
	at                  int    // in builder.keys
	length, column, row uint32
}

func (b *builder) add(row int, encoded []byte) error {
	if len(encoded) == 0 {
		return nil
	}
	b.holders = spill.Append(b.arena, b.holders, row)
	b.stored.add(encoded)
	b.row = uint32(row)
	s := scanner{rest: encoded}
	for s.next() {
		b.keyer.field(s.name, s.value)
	}
	return cmp.Or(s.err, b.arena.Err())
}

// use records a key of the row at hand.
func (b *builder) use(name, key []byte) {
	column, known := b.columns[string(name)]
	if !known {
		column = uint32(len(b.columns))
		b.columns[string(name)] = column
	}
	b.uses = spill.Append(b.arena, b.uses, keyUse{newSearchKey(key).head, len(b.keys), uint32(len(key)), column, b.row})
	b.keys = append(spill.GrowCold(b.arena, b.keys, len(key)), key...)
}

func (b *builder) key(u *keyUse) []byte { return b.keys[u.at:][:u.length] }

// compare orders uses by column and key.
func (b *builder) compare(x, y *keyUse) int {
	switch {
	case x.column != y.column:
		return cmp.Compare(x.column, y.column)
	case x.head != y.head:
		return cmp.Compare(x.head, y.head)
	case x.length <= headBytes || y.length <= headBytes:
		return cmp.Compare(x.length, y.length)
	}
	return bytes.Compare(b.key(x), b.key(y))
}

// offsetsByRow turns the offsets of the holders into those of all the rows.
func (b *builder) offsetsByRow(rows int) []int {
	out := spill.Make[int](b.arena, rows+1)
	next := 0
	for row := range out {
		out[row] = b.stored.offsets[next]
		if next < len(b.holders) && b.holders[next] == row {
			next++
		}
	}
	return out
}

// index writes a column for each name.
func (b *builder) index(rows int) (names, indexes *tableWriter) {
	defer spill.Free(b.arena, b.uses)
	defer spill.Free(b.arena, b.keys)
	slices.SortFunc(b.uses, func(x, y keyUse) int { return cmp.Or(b.compare(&x, &y), cmp.Compare(x.row, y.row)) })
	// A list may repeat a member.
	uses := slices.CompactFunc(b.uses, func(x, y keyUse) bool { return x.row == y.row && b.compare(&x, &y) == 0 })
	start := func(column uint32) int {
		return sort.Search(len(uses), func(i int) bool { return uses[i].column >= column })
	}
	names, indexes = newTableWriter(b.arena), newTableWriter(b.arena)
	for _, name := range slices.Sorted(maps.Keys(b.columns)) {
		names.add([]byte(name))
		c := b.newColumnWriter(uses[start(b.columns[name]):start(b.columns[name]+1)], rows)
		c.writeTo(&indexes.writer)
		c.arena.Close()
		indexes.end()
	}
	return names, indexes
}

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
