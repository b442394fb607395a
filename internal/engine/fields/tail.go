package fields

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"iter"
	"slices"
	"strings"
	"sync"

	"github.com/cairn-search/cairn/internal/spill"
)

// Tail is the stored fields of the rows that a [TailWriter] had at one moment, with an index of every
// field. It never changes. The zero Tail is empty.
type Tail struct {
	// IDs is set by the owner, so that filters can name the id.
	IDs IDs

	rows    int
	ends    []rowEnd // up to the last row that has fields
	data    []byte   // the encoded rows
	entries []entry  // each key of each row, in row order
	keys    []byte
	// runs index the entries. Each covers the rows after those of the one before, and is sorted by column,
	// key and row. A run is never changed, only merged into a new one, which is what lets readers keep it.
	runs [][]posting
	// columns numbers the fields' names. It is shared with the writer, so it may know of later ones.
	columns *sync.Map
}

// rowEnd is where a row ends in data and in entries.
type rowEnd struct{ data, entries int }

// entry is one key of one row.
type entry struct {
	head   uint64 // the start of the key, which decides most comparisons without another load
	end    int    // in keys
	column uint32
}

// posting is a place in Tail.entries. It repeats what sorting and listing need, so that they read only runs.
type posting struct {
	head               uint64
	column, entry, row uint32
}

// gapsOf returns the column that lists the rows without a field. Each of its postings is a run of them, from
// its head up to its row, which has the field. The run after the last such row has no posting.
func gapsOf(column uint32) uint32 { return column | 1<<31 }

// headBytes is how much of a key an entry's head holds.
const headBytes = 8

// Len counts the rows.
func (t *Tail) Len() int { return t.rows }

// Row returns the encoded fields of row i.
func (t *Tail) Row(i int) []byte {
	end := t.start(i + 1).data
	return t.data[t.start(i).data:end:end]
}

// Select finds the rows that pass f.
func (t *Tail) Select(f *Filter) *Selection { return newSelection(t, f) }

// Names yields the names of the fields that start with a prefix, in any order. Some may be those of later rows.
func (t *Tail) Names(prefix string) iter.Seq[string] {
	return func(yield func(string) bool) {
		if t.columns != nil {
			t.columns.Range(func(name, _ any) bool { return !strings.HasPrefix(name.(string), prefix) || yield(name.(string)) })
		}
	}
}

func (t *Tail) start(row int) rowEnd {
	row = min(row, len(t.ends))
	if row == 0 {
		return rowEnd{}
	}
	return t.ends[row-1]
}

func (t *Tail) key(entry int) []byte {
	start := 0
	if entry > 0 {
		start = t.entries[entry-1].end
	}
	return t.keys[start:t.entries[entry].end]
}

// searchKey is a key to compare entries with.
type searchKey struct {
	head uint64
	key  []byte
}

func newSearchKey(key []byte) searchKey {
	var head [headBytes]byte
	copy(head[:], key)
	return searchKey{binary.BigEndian.Uint64(head[:]), key}
}

// compare orders the key of entry i against p.
func (t *Tail) compare(i int, p *searchKey) int {
	if head := t.entries[i].head; head != p.head {
		return cmp.Compare(head, p.head)
	}
	return bytes.Compare(t.key(i), p.key)
}

// TailWriter stores and indexes the fields of rows that keep arriving. It is for one goroutine.
type TailWriter struct {
	// Arena holds the tails' arrays, so each Tail needs a pin of it.
	Arena *spill.Arena
	// Unindexed saves the work of an index, for tails whose Select is never called.
	Unindexed bool

	tail    Tail
	columns map[string]uint32
	next    []int     // for each column, the row after the last that has it
	pending []posting // of the rows added since the last Freeze
	keyer   keyer
}

// Add appends a row, given bytes that Append made. It copies them. Of damaged bytes, only the
// fields before the damage are indexed.
func (w *TailWriter) Add(encoded []byte) {
	t := &w.tail
	defer func() { t.rows++ }()
	if len(encoded) == 0 {
		return
	}
	for len(t.ends) < t.rows {
		t.ends = spill.Append(w.Arena, t.ends, t.start(t.rows))
	}
	if w.keyer.add == nil {
		w.keyer.add = w.use
	}
	for s := (scanner{rest: encoded}); !w.Unindexed && s.next(); {
		w.keyer.field(s.name, s.value)
	}
	t.data = append(spill.GrowCold(w.Arena, t.data, len(encoded)), encoded...)
	t.ends = spill.Append(w.Arena, t.ends, rowEnd{len(t.data), len(t.entries)})
}

// use records a key of the row that is being added.
func (w *TailWriter) use(name, key []byte) {
	t, column, head := &w.tail, w.column(name), newSearchKey(key).head
	if next := w.next[column]; next < t.Len() {
		w.pending = append(w.pending, posting{head: uint64(next), column: gapsOf(column), row: uint32(t.Len())})
	}
	w.next[column] = t.Len() + 1
	w.pending = append(w.pending, posting{head, column, uint32(len(t.entries)), uint32(t.Len())})
	t.keys = append(spill.GrowCold(w.Arena, t.keys, len(key)), key...)
	t.entries = spill.Append(w.Arena, t.entries, entry{head, len(t.keys), column})
}

func (w *TailWriter) column(name []byte) uint32 {
	column, ok := w.columns[string(name)]
	if !ok {
		if w.columns == nil {
			w.columns, w.tail.columns = map[string]uint32{}, new(sync.Map)
		}
		column = uint32(len(w.columns))
		w.columns[string(name)], w.next = column, append(w.next, 0)
		w.tail.columns.Store(string(name), column)
	}
	return column
}

// runGrowth is how many times longer each run is kept than the next. A filter searches every run, and
// a higher number means fewer of them, and more merging.
const runGrowth = 2

// Freeze returns the rows so far. Later ones only go past the ends of its slices.
func (w *TailWriter) Freeze() Tail {
	if len(w.pending) == 0 {
		return w.tail
	}
	slices.SortFunc(w.pending, w.order)
	// A list may repeat a member.
	run := slices.Clone(slices.CompactFunc(w.pending, func(a, b posting) bool { return a.row == b.row && w.order(a, b) == 0 }))
	runs := w.tail.runs
	for len(runs) > 0 && len(runs[len(runs)-1]) < runGrowth*len(run) {
		run = w.merge(runs[len(runs)-1], run)
		runs = runs[:len(runs)-1]
	}
	w.tail.runs, w.pending = append(slices.Clip(runs), run), w.pending[:0]
	return w.tail
}

func (w *TailWriter) order(a, b posting) int {
	switch {
	case a.column != b.column:
		return cmp.Compare(a.column, b.column)
	case a.head != b.head:
		return cmp.Compare(a.head, b.head)
	}
	return cmp.Or(bytes.Compare(w.tail.key(int(a.entry)), w.tail.key(int(b.entry))), cmp.Compare(a.row, b.row))
}

func (w *TailWriter) merge(a, b []posting) []posting {
	defer spill.Drop(w.Arena, a)
	defer spill.Drop(w.Arena, b)
	merged := spill.Make[posting](w.Arena, len(a)+len(b))[:0]
	for len(a) > 0 && len(b) > 0 {
		if w.order(a[0], b[0]) < 0 {
			merged, a = append(merged, a[0]), a[1:]
		} else {
			merged, b = append(merged, b[0]), b[1:]
		}
	}
	return append(append(merged, a...), b...)
}
