package fields

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"slices"
	"sort"
)

// Tail is the stored fields of rows that keep arriving, with an index of every field. The zero Tail
// is empty and ready. The caller's lock must allow many readers or one Add.
type Tail struct {
	ends    []rowEnd
	data    []byte  // the encoded rows
	entries []entry // each key of each row, in row order
	keys    []byte
	columns map[string]*tailColumn
	buf     []byte
}

// rowEnd is where a row ends in data and in entries.
type rowEnd struct{ data, entries int }

// entry is one key of one row.
type entry struct {
	head   uint64 // the start of the key, which decides most comparisons without another load
	end    int    // in keys
	column uint32
}

// tailColumn keeps one field's entries sorted by key and then row. They are cut into blocks so that
// an insertion moves few of them.
type tailColumn struct {
	id     uint32
	blocks [][]posting // none is empty
	starts []int       // the number of entries before each block, and in all
	gaps   []span      // the rows below next that lack the field
	next   int         // the row after the last that has the field
	lists  bool
}

// posting is a place in Tail.entries. It repeats the row, so that listing rows reads only blocks.
type posting struct{ entry, row uint32 }

const (
	// maxBlock is the length at which a block is split. An insertion moves part of one block, and
	// changes the starts of all the later ones, so neither long blocks nor many are cheap.
	maxBlock = 512
	// headBytes is how much of a key an entry's head holds.
	headBytes = 8
)

// Len counts the rows.
func (t *Tail) Len() int { return len(t.ends) }

// Add appends a row, given bytes that Append made. It copies them. Of damaged bytes, only the
// fields before the damage are indexed.
func (t *Tail) Add(encoded []byte) {
	row := len(t.ends)
	for s := (scanner{rest: encoded}); s.next(); {
		c := t.column(s.name)
		c.gaps = addSpan(c.gaps, c.next, row)
		c.next = row + 1
		c.lists = c.lists || s.tag == tagList
		t.buf = s.eachKey(t.buf, func(key []byte) { t.insert(c, uint32(row), key) })
	}
	t.data = append(t.data, encoded...)
	t.ends = append(t.ends, rowEnd{len(t.data), len(t.entries)})
}

// Row returns the encoded fields of row i. The bytes never change, so they may outlive the lock.
func (t *Tail) Row(i int) []byte {
	end := t.ends[i].data
	return t.data[t.start(i).data:end:end]
}

// Select finds the rows that pass f. The Selection is valid until the next Add.
func (t *Tail) Select(f *Filter) *Selection { return newSelection(t, f) }

func (t *Tail) start(row int) rowEnd {
	if row == 0 {
		return rowEnd{}
	}
	return t.ends[row-1]
}

func (t *Tail) column(name []byte) *tailColumn {
	c := t.columns[string(name)]
	if c == nil {
		if t.columns == nil {
			t.columns = map[string]*tailColumn{}
		}
		c = &tailColumn{id: uint32(len(t.columns))}
		t.columns[string(name)] = c
	}
	return c
}

// probe is a key to compare entries with.
type probe struct {
	head uint64
	key  []byte
}

func newProbe(key []byte) probe {
	var head [headBytes]byte
	copy(head[:], key)
	return probe{binary.BigEndian.Uint64(head[:]), key}
}

// compare orders the key of entry i against p.
func (t *Tail) compare(i int, p *probe) int {
	e := &t.entries[i]
	if e.head != p.head {
		return cmp.Compare(e.head, p.head)
	}
	start := 0
	if i > 0 {
		start = t.entries[i-1].end
	}
	// If either key fits in the heads, which are equal, the shorter key is the start of the longer.
	if min(e.end-start, len(p.key)) <= headBytes {
		return cmp.Compare(e.end-start, len(p.key))
	}
	return bytes.Compare(t.keys[start:e.end], p.key)
}

// The limits of seek. Each is the lowest result of compare at which it stops.
const (
	beforeEqual = 0
	afterEqual  = 1
)

// seek returns the place of p's key among the entries of c: before or after those that have that key.
func (t *Tail) seek(c *tailColumn, p *probe, limit int) (block, at int) {
	block = sort.Search(len(c.blocks)-1, func(b int) bool { return t.compare(int(c.blocks[b+1][0].entry), p) >= limit })
	in := c.blocks[block]
	return block, sort.Search(len(in), func(i int) bool { return t.compare(int(in[i].entry), p) >= limit })
}

// below counts the entries of c whose key is less than p.
func (t *Tail) below(c *tailColumn, p *probe) int {
	block, at := t.seek(c, p, beforeEqual)
	return c.starts[block] + at
}

func (t *Tail) insert(c *tailColumn, row uint32, key []byte) {
	p := newProbe(key)
	added := posting{uint32(len(t.entries)), row}
	if c.blocks == nil {
		c.blocks = [][]posting{{added}}
		c.starts = []int{0, 1}
	} else {
		block, at := t.seek(c, &p, afterEqual) // rows only rise, so this keeps a key's rows in order
		if at > 0 {
			if before := c.blocks[block][at-1]; before.row == row && t.compare(int(before.entry), &p) == 0 {
				return // a list repeats a member
			}
		}
		c.insert(block, at, added)
	}
	t.keys = append(t.keys, key...)
	t.entries = append(t.entries, entry{p.head, len(t.keys), c.id})
}

func (c *tailColumn) insert(block, at int, p posting) {
	in := slices.Insert(c.blocks[block], at, p)
	c.blocks[block] = in
	later := c.starts[block+1:]
	for i := range later {
		later[i]++
	}
	if len(in) == maxBlock {
		const half = maxBlock / 2
		c.blocks[block] = slices.Clone(in[:half])
		c.blocks = slices.Insert(c.blocks, block+1, append(in[:0], in[half:]...))
		c.starts = slices.Insert(c.starts, block+1, c.starts[block]+half)
	}
}

func (c *tailColumn) len() int { return c.starts[len(c.blocks)] }
