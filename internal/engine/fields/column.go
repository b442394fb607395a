package fields

import (
	"encoding/binary"
	"math/bits"

	"github.com/cairn-search/cairn/internal/engine/bitset"
)

// column is the stored index of one field. A key's rank is its place among the field's keys. The
// column maps ranks to rows, to count and list matches, and rows to ranks, to test one row.
//
// A dense column is one without lists that a fair share of the rows have. There a row without the
// field has the empty key, so every row has exactly one rank.
type column struct {
	rows int

	keys     table  // distinct and sorted
	starts   ints   // where each rank's rows start in postings, and where the last end
	postings []byte // little-endian uint32 rows, ascending within a rank

	// A rank is frequent if a bitmap of its rows is no larger than their postings, which it replaces.
	frequent ints // ascending
	totals   ints // how many rows the frequent ranks before each one have, and all of them
	bitmaps  []byte

	// In a dense column, buckets is empty and ranks has each row's rank. In any other, ranks has an
	// entry for each key of each row, in order: the row's low bits above the bits of the rank.
	// Buckets then says where the entries for each value of the high bits start.
	buckets           ints
	ranks             ints
	lowBits, rankBits int
}

// postingBytes is the size of one row in column.postings.
const postingBytes = 4

// read takes the column's members from b, and reports whether b holds just those. It does not look
// inside them: valid does.
func (c *column) read(b []byte, rows int) bool {
	r := reader{rest: b}
	c.rows = rows
	c.keys = r.table()
	c.starts = r.ints()
	c.postings = r.bytes()
	c.frequent = r.ints()
	c.totals = r.ints()
	c.bitmaps = r.bytes()
	c.buckets = r.ints()
	c.ranks = r.ints()
	c.lowBits, c.rankBits = entryBits(rows, c.ranks.len(), c.keys.len())
	return r.done()
}

// entryBits splits an entry so that a bucket holds one to four of them on average, or one row's.
func entryBits(rows, entries, keys int) (low, rank int) {
	return bits.Len(uint(rows / max(entries, 1))), bits.Len(uint(keys))
}

func bucketsFor(rows, lowBits int) int { return rows>>lowBits + 1 }

func (c *column) dense() bool { return c.buckets.len() == 0 }

// valid reports whether the members agree well enough that no filter can go out of bounds.
func (c *column) valid() bool {
	keys, frequent, words := c.keys.len(), c.frequent.len(), bitset.Words(c.rows)
	if !c.keys.valid() || len(c.postings)%postingBytes != 0 || !c.starts.cuts(keys, len(c.postings)/postingBytes) ||
		!c.frequent.rises(keys) || c.totals.len() != frequent+1 || len(c.bitmaps) != frequent*bitmapSize(c.rows) {
		return false
	}
	for rank := range keys {
		last := -1
		for p := c.posted(span{rank, rank + 1}); len(p) > 0; p = p[postingBytes:] {
			row := int(binary.LittleEndian.Uint32(p))
			if row <= last || row >= c.rows {
				return false
			}
			last = row
		}
	}
	total := 0
	for i := range frequent {
		m, rank := c.bitmap(i), c.frequent.at(i)
		for w := range words {
			total += bits.OnesCount64(m.word(w))
		}
		pastLastRow := c.rows%64 != 0 && m.word(words-1)>>(c.rows%64) != 0
		if c.totals.at(0) != 0 || c.totals.at(i+1) != total || len(c.posted(span{rank, rank + 1})) > 0 || pastLastRow {
			return false
		}
	}
	if c.dense() {
		return c.ranks.len() == c.rows
	}
	return c.buckets.cuts(bucketsFor(c.rows, c.lowBits), c.ranks.len())
}

// posted returns the postings of some ranks.
func (c *column) posted(s span) []byte {
	return c.postings[postingBytes*c.starts.at(s.lo) : postingBytes*c.starts.at(s.hi)]
}

// frequentIn returns the places in c.frequent of some ranks.
func (c *column) frequentIn(s span) span {
	lo := c.frequent.search(0, c.frequent.len(), s.lo)
	return span{lo, c.frequent.search(lo, c.frequent.len(), s.hi)}
}

func (c *column) bitmap(i int) bitmap {
	size := bitmapSize(c.rows)
	return c.bitmaps[i*size : (i+1)*size]
}
