package fields

import (
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// An array with an entry for every row is worth its space if one row in this many needs one. Such an
// array is read without a search, so a higher number would spend space on speed.
const denseShare = 8

// Build stores and indexes the fields of some rows, and returns a blob for Open. It calls row once
// for each row, in order, for bytes that Append made, and does not keep them.
func Build(rows int, row func(i int) []byte) ([]byte, error) {
	if err := checkRows(rows); err != nil {
		return nil, err
	}
	var (
		holders []int
		stored  = newTableWriter()
		columns = map[string]*columnWriter{}
		buf     []byte
	)
	for i := range rows {
		s := scanner{rest: row(i)}
		if len(s.rest) == 0 {
			continue
		}
		holders = append(holders, i)
		stored.data = append(stored.data, s.rest...)
		stored.end()
		for s.next() {
			c := columns[string(s.name)]
			if c == nil {
				c = &columnWriter{ids: map[string]int{}}
				columns[string(s.name)] = c
			}
			c.lists = c.lists || s.tag == tagList
			buf = s.eachKey(buf, func(key []byte) { c.add(uint32(i), key) })
		}
		if s.err != nil {
			return nil, fmt.Errorf("row %d: %w", i, s.err)
		}
	}
	if len(holders) == 0 {
		return nil, nil
	}
	if len(holders)*denseShare >= rows {
		stored.offsets = offsetsByRow(stored.offsets, holders, rows)
		holders = nil
	}
	names, indexes := newTableWriter(), newTableWriter()
	for _, name := range slices.Sorted(maps.Keys(columns)) {
		names.add(name)
		indexes.data = columns[name].appendTo(indexes.data, rows)
		indexes.end()
		delete(columns, name)
	}
	blob := appendInts(nil, holders)
	blob = stored.appendTo(blob)
	blob = names.appendTo(blob)
	return indexes.appendTo(blob), nil
}

// offsetsByRow turns the offsets of the holders into those of all the rows.
func offsetsByRow(offsets, holders []int, rows int) []int {
	out := make([]int, rows+1)
	next := 0
	for row := range out {
		out[row] = offsets[next]
		if next < len(holders) && holders[next] == row {
			next++
		}
	}
	return out
}

// columnWriter gathers one field's keys, and writes them as a column.
type columnWriter struct {
	ids     map[string]int // places in keys
	keys    []keyCount
	entries []rowKey // in row order
	lists   bool
}

type keyCount struct {
	key     string
	id      int
	rows    uint32
	lastRow uint32
}

type rowKey struct {
	row uint32
	key int // an id, and after sortKeys a rank
}

func (w *columnWriter) add(row uint32, key []byte) {
	id, known := w.ids[string(key)]
	if !known {
		id = len(w.keys)
		w.keys = append(w.keys, keyCount{key: string(key), id: id})
		w.ids[w.keys[id].key] = id
	}
	if k := &w.keys[id]; !known || k.lastRow != row { // a list may repeat a member
		k.rows++
		k.lastRow = row
		w.entries = append(w.entries, rowKey{row, id})
	}
}

func (w *columnWriter) appendTo(dst []byte, rows int) []byte {
	dense := !w.lists && len(w.entries)*denseShare >= rows
	if dense && len(w.entries) < rows {
		w.addMissing(rows)
	}
	w.sortKeys()
	keys := newTableWriter()
	for _, k := range w.keys {
		keys.add(k.key)
	}
	dst = keys.appendTo(dst)
	dst = w.appendRowsByRank(dst, rows)
	return w.appendRanksByRow(dst, rows, dense)
}

// addMissing gives the empty key to the rows that have none.
func (w *columnWriter) addMissing(rows int) {
	present := w.entries
	w.entries = make([]rowKey, 0, rows)
	for row := range uint32(rows) {
		if len(present) > 0 && present[0].row == row {
			w.entries = append(w.entries, present[0])
			present = present[1:]
		} else {
			w.add(row, nil)
		}
	}
}

func (w *columnWriter) sortKeys() {
	slices.SortFunc(w.keys, func(a, b keyCount) int { return strings.Compare(a.key, b.key) })
	ranks := make([]int, len(w.keys))
	for rank, k := range w.keys {
		ranks[k.id] = rank
	}
	for i, e := range w.entries {
		w.entries[i].key = ranks[e.key]
	}
}

// appendRowsByRank writes a column's members from starts to bitmaps.
func (w *columnWriter) appendRowsByRank(dst []byte, rows int) []byte {
	size := bitmapSize(rows)
	isFrequent := func(rank int) bool { return postingBytes*int(w.keys[rank].rows) >= size }
	var frequent []int
	starts := make([]int, len(w.keys)+1)
	totals := []int{0}
	// The byte where a frequent rank's bitmap starts, or where another rank's next posting goes.
	at := make([]int, len(w.keys))
	for rank, k := range w.keys {
		if isFrequent(rank) {
			at[rank] = size * len(frequent)
			starts[rank+1] = starts[rank]
			totals = append(totals, totals[len(frequent)]+int(k.rows))
			frequent = append(frequent, rank)
		} else {
			at[rank] = postingBytes * starts[rank]
			starts[rank+1] = starts[rank] + int(k.rows)
		}
	}
	postings := make([]byte, postingBytes*starts[len(w.keys)])
	bitmaps := make([]byte, size*len(frequent))
	for _, e := range w.entries {
		if isFrequent(e.key) {
			bitmaps[at[e.key]+int(e.row/8)] |= 1 << (e.row % 8)
		} else {
			binary.LittleEndian.PutUint32(postings[at[e.key]:], e.row)
			at[e.key] += postingBytes
		}
	}
	dst = appendInts(dst, starts)
	dst = appendBytes(dst, postings)
	dst = appendInts(dst, frequent)
	dst = appendInts(dst, totals)
	return appendBytes(dst, bitmaps)
}

// appendRanksByRow writes a column's buckets and ranks.
func (w *columnWriter) appendRanksByRow(dst []byte, rows int, dense bool) []byte {
	ranks := make([]int, len(w.entries))
	if dense {
		for row, e := range w.entries {
			ranks[row] = e.key
		}
		return appendInts(appendInts(dst, nil), ranks)
	}
	lowBits, rankBits := entryBits(rows, len(ranks), len(w.keys))
	buckets := make([]int, bucketsFor(rows, lowBits)+1)
	for i, e := range w.entries {
		buckets[int(e.row)>>lowBits+1]++
		ranks[i] = int(e.row)&(1<<lowBits-1)<<rankBits | e.key
	}
	for i := 1; i < len(buckets); i++ {
		buckets[i] += buckets[i-1]
		slices.Sort(ranks[buckets[i-1]:buckets[i]])
	}
	return appendInts(appendInts(dst, buckets), ranks)
}
