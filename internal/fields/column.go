package fields

import (
	"encoding/binary"
	"math/bits"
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

func (c *column) read(b []byte, rows int) bool {
	r := reader{rest: b}
	c.rows, c.keys, c.starts, c.postings = rows, r.table(), r.ints(), r.bytes()
	c.frequent, c.totals, c.bitmaps = r.ints(), r.ints(), r.bytes()
	c.buckets, c.ranks = r.ints(), r.ints()
	c.lowBits, c.rankBits = entryBits(rows, c.ranks.len(), c.keys.len())
	return r.done()
}

// entryBits splits an entry so that a bucket holds one to four of them on average, or one row's.
func entryBits(rows, entries, keys int) (low, rank int) {
	return bits.Len(uint(rows / max(entries, 1))), bits.Len(uint(keys))
}

func bucketsFor(rows, lowBits int) int { return rows>>lowBits + 1 }

func (c *column) dense() bool { return c.buckets.len() == 0 }

func (c *column) valid() bool {
	keys, frequent, words := c.keys.len(), c.frequent.len(), wordsFor(c.rows)
	if !c.keys.valid() || len(c.postings)%4 != 0 || !c.starts.cuts(keys, len(c.postings)/4) ||
		!c.frequent.rises(keys) || c.totals.len() != frequent+1 || len(c.bitmaps) != frequent*words*8 {
		return false
	}
	for rank := range keys {
		last := -1
		for p := c.posted(span{rank, rank + 1}); len(p) > 0; p = p[4:] {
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
		if c.totals.at(0) != 0 || c.totals.at(i+1) != total || len(c.posted(span{rank, rank + 1})) > 0 ||
			c.rows%64 != 0 && m.word(words-1)>>(c.rows%64) != 0 {
			return false
		}
	}
	if c.dense() {
		return c.ranks.len() == c.rows
	}
	return c.buckets.cuts(bucketsFor(c.rows, c.lowBits), c.ranks.len())
}

// posted returns the postings of some ranks.
func (c *column) posted(s span) []byte { return c.postings[4*c.starts.at(s.lo) : 4*c.starts.at(s.hi)] }

// frequentIn returns the places in c.frequent of some ranks.
func (c *column) frequentIn(s span) span {
	lo := c.frequent.search(0, c.frequent.len(), s.lo)
	return span{lo, c.frequent.search(lo, c.frequent.len(), s.hi)}
}

func (c *column) bitmap(i int) bitmap {
	size := 8 * wordsFor(c.rows)
	return c.bitmaps[i*size : (i+1)*size]
}

// ranked matches the rows that have certain ranks in a column.
type ranked struct {
	stats
	column
	spans []span
	only  bitmap // set if there is just one rank and it is frequent
}

// bind makes n, whose column is read, answer the condition c.
func (n *ranked) bind(c *Filter) node {
	at := 0
	for _, in := range c.keys {
		lo := n.keys.search(at, in.lo)
		at = n.keys.search(lo, in.hi)
		n.spans = addSpan(n.spans, lo, at)
	}
	if c.negated && n.dense() {
		n.spans = complement(n.spans, n.keys.len())
	}
	n.measure()
	if c.negated && !n.dense() {
		return newNot(n, n.rows)
	}
	return n
}

func (n *ranked) measure() {
	firstMember := n.keys.len()
	if !n.dense() {
		firstMember = n.keys.search(0, []byte{kindMember})
	}
	var posted, mapped, bitmaps, ranks, members int
	for _, s := range n.spans {
		f := n.frequentIn(s)
		posted += len(n.posted(s)) / 4
		mapped += n.totals.at(f.hi) - n.totals.at(f.lo)
		bitmaps += f.hi - f.lo
		ranks += s.hi - s.lo
		members += max(0, s.hi-max(s.lo, firstMember))
	}
	// A row with a list has the key kindList too, so members count twice beside that one.
	repeats := members > 1 || members == 1 && n.hasRank(firstMember-1)
	n.stats = counted(posted+mapped, n.rows, repeats)
	n.fillCost = posted + bitmaps*wordsFor(n.rows)
	n.ordered = ranks == 1
	if ranks == 1 && bitmaps == 1 {
		n.only = n.bitmap(n.frequentIn(n.spans[0]).lo)
	}
}

func (n *ranked) match(row uint32) bool {
	if n.only != nil {
		return n.only.has(row)
	}
	if n.dense() {
		return n.hasRank(n.ranks.at(int(row)))
	}
	bucket := int(row) >> n.lowBits
	first := (int(row) - bucket<<n.lowBits) << n.rankBits
	end := n.buckets.at(bucket + 1)
	for i := n.ranks.search(n.buckets.at(bucket), end, first); i < end; i++ {
		rank := n.ranks.at(i) - first
		if rank>>n.rankBits != 0 {
			break
		}
		if n.hasRank(rank) {
			return true
		}
	}
	return false
}

func (n *ranked) hasRank(rank int) bool {
	spans := n.spans
	for len(spans) > 1 {
		if half := len(spans) / 2; rank < spans[half].lo {
			spans = spans[:half]
		} else {
			spans = spans[half:]
		}
	}
	return len(spans) == 1 && uint(rank-spans[0].lo) < uint(spans[0].hi-spans[0].lo)
}

func (n *ranked) list(dst []uint32) []uint32 {
	for _, s := range n.spans {
		for p := n.posted(s); len(p) >= 4; p = p[4:] {
			dst = append(dst, binary.LittleEndian.Uint32(p))
		}
		for f := n.frequentIn(s); f.lo < f.hi; f.lo++ {
			m := n.bitmap(f.lo)
			for w := range len(m) / 8 {
				dst = appendBits(dst, uint32(w*64), m.word(w))
			}
		}
	}
	return dst
}

func (n *ranked) fill(b *bitset) {
	for _, s := range n.spans {
		for p := n.posted(s); len(p) >= 4; p = p[4:] {
			b.add(binary.LittleEndian.Uint32(p))
		}
		for f := n.frequentIn(s); f.lo < f.hi; f.lo++ {
			m := n.bitmap(f.lo)
			for w := range b.words {
				b.words[w] |= m.word(w)
			}
		}
	}
}
