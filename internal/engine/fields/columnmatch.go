package fields

import (
	"encoding/binary"

	"github.com/cairn-search/cairn/internal/engine/bitset"
)

// columnMatch matches the rows that have certain ranks in a column.
type columnMatch struct {
	stats
	column
	spans []span
	only  bitmap // set if there is just one rank and it is frequent
}

// bind makes n, whose column is read, answer the condition c.
func (n *columnMatch) bind(c *Filter) node {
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

// measure works out n.stats from the sizes of the spans, without visiting a row.
func (n *columnMatch) measure() {
	firstMember := n.keys.len()
	if !n.dense() {
		firstMember = n.keys.search(0, []byte{kindMember})
	}
	var posted, mapped, bitmaps, ranks, members int
	for _, s := range n.spans {
		f := n.frequentIn(s)
		posted += len(n.posted(s)) / postingBytes
		mapped += n.totals.at(f.hi) - n.totals.at(f.lo)
		bitmaps += f.hi - f.lo
		ranks += s.hi - s.lo
		members += max(0, s.hi-max(s.lo, firstMember))
	}
	// A row with a list has the key kindList too, and one with a time's text has the time's. So a single
	// member can count twice beside those.
	repeats := members > 1 || members == 1 && ranks > 1 &&
		(n.hasRank(firstMember-1) || n.spans[len(n.spans)-1].hi > n.keys.search(firstMember, []byte{kindTimeText}))
	n.stats = counted(posted+mapped, n.rows, repeats)
	n.fillCost = posted + bitmaps*bitset.Words(n.rows)
	n.ordered = ranks == 1
	if ranks == 1 && bitmaps == 1 {
		n.only = n.bitmap(n.frequentIn(n.spans[0]).lo)
	}
}

// ranksOf yields the ranks of a row in a column that is not dense, lowest first.
func (c *column) ranksOf(row uint32, yield func(rank int) bool) {
	// The row's entries lie together in its bucket, from the one that its rank 0 would have.
	bucket := int(row) >> c.lowBits
	first := (int(row) - bucket<<c.lowBits) << c.rankBits
	end := c.buckets.at(bucket + 1)
	for i := c.ranks.search(c.buckets.at(bucket), end, first); i < end; i++ {
		rank := c.ranks.at(i) - first
		if ofLaterRow := rank>>c.rankBits != 0; ofLaterRow || !yield(rank) {
			return
		}
	}
}

func (n *columnMatch) match(row uint32) (found bool) {
	if n.only != nil {
		return n.only.has(row)
	}
	if n.dense() {
		return n.hasRank(n.ranks.at(int(row)))
	}
	n.ranksOf(row, func(rank int) bool {
		found = n.hasRank(rank)
		return !found
	})
	return found
}

func (n *columnMatch) hasRank(rank int) bool {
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

func (n *columnMatch) list(dst []uint32) []uint32 {
	for _, s := range n.spans {
		for p := n.posted(s); len(p) >= postingBytes; p = p[postingBytes:] {
			dst = append(dst, binary.LittleEndian.Uint32(p))
		}
		for f := n.frequentIn(s); f.lo < f.hi; f.lo++ {
			m := n.bitmap(f.lo)
			for w := range len(m) / wordBytes {
				dst = bitset.AppendWord(dst, w, m.word(w))
			}
		}
	}
	return dst
}

func (n *columnMatch) fill(b bitset.Set) {
	for _, s := range n.spans {
		for p := n.posted(s); len(p) >= postingBytes; p = p[postingBytes:] {
			b.Add(binary.LittleEndian.Uint32(p))
		}
		for f := n.frequentIn(s); f.lo < f.hi; f.lo++ {
			m := n.bitmap(f.lo)
			for w := range b {
				b[w] |= m.word(w)
			}
		}
	}
}

// span is the positions from lo up to but not including hi, in a sorted sequence.
type span struct{ lo, hi int }

// addSpan extends sorted spans by one that lies after them.
func addSpan(spans []span, lo, hi int) []span {
	last := len(spans) - 1
	switch {
	case lo >= hi: // empty
	case last >= 0 && spans[last].hi == lo:
		spans[last].hi = hi
	default:
		spans = append(spans, span{lo, hi})
	}
	return spans
}

// complement returns the positions below n that are not in spans.
func complement(spans []span, n int) (out []span) {
	from := 0
	for _, s := range spans {
		out = addSpan(out, from, s.lo)
		from = s.hi
	}
	return addSpan(out, from, n)
}
