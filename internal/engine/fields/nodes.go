package fields

import (
	"cmp"
	"math"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/bitset"
)

// node is a part of a filter, bound to an index.
type node interface {
	plan() *stats
	match(row uint32) bool
	// list appends the matches, in any order and perhaps repeated unless stats.ordered is set.
	list(dst []uint32) []uint32
	// fill adds the matches to b.
	fill(b bitset.Set)
}

// stats is what is known about a node without visiting rows.
type stats struct {
	least, most int     // bounds on the number of matches
	guess       float64 // the number of matches if the conditions are independent
	listCost    int     // rows that list visits
	fillCost    int     // rows and words that fill visits
	ordered     bool    // list gives ascending, distinct rows, and nothing is quicker
}

func (s *stats) plan() *stats { return s }

// counted describes a condition that n index entries meet. If rows can have several of those
// entries, n is only an upper bound.
func counted(n, rows int, repeats bool) stats {
	s := stats{most: min(n, rows), listCost: n, fillCost: n}
	s.least, s.guess = s.most, float64(s.most)
	if repeats {
		s.least = min(s.most, 1)
	}
	return s
}

// constant matches all the rows or none.
type constant struct {
	stats
	value bool
}

func newConstant(value bool, rows int) *constant {
	c := &constant{value: value}
	if value {
		c.stats = counted(rows, rows, false)
	}
	c.ordered = true
	return c
}

func (c *constant) match(uint32) bool { return c.value }

func (c *constant) list(dst []uint32) []uint32 {
	for row := range uint32(c.most) {
		dst = append(dst, row)
	}
	return dst
}

func (c *constant) fill(b bitset.Set) {
	for word := range c.most / 64 {
		b[word] = math.MaxUint64
	}
	for row := c.most &^ 63; row < c.most; row++ {
		b.Add(uint32(row))
	}
}

// not matches the rows that another node does not.
type not struct {
	stats
	of   node
	rows int
}

func newNot(of node, rows int) *not {
	st := of.plan()
	return &not{of: of, rows: rows, stats: stats{
		least: rows - st.most, most: rows - st.least, guess: float64(rows) - st.guess,
		listCost: rows, fillCost: st.fillCost + bitset.Words(rows),
	}}
}

func (n *not) match(row uint32) bool { return !n.of.match(row) }

func (n *not) list(dst []uint32) []uint32 { return listByFill(dst, n, n.rows) }

func (n *not) fill(b bitset.Set) {
	others := filled(n.of, n.rows)
	defer others.release()
	others.Invert(n.rows)
	b.Or(others.Set)
}

// matchCost is the cost of one call of match, in the units of stats.fillCost. Match jumps about in memory
// where fill reads in order. The figure decides only which of them an $and uses, never what it finds.
const matchCost = 6

// and matches the rows that all its parts match. The part with the fewest rows to list is first.
type and struct {
	stats
	parts []node
	rows  int
}

func newAnd(parts []node, rows int) *and {
	slices.SortFunc(parts, func(a, b node) int { return cmp.Compare(a.plan().listCost, b.plan().listCost) })
	a := &and{stats: *parts[0].plan(), parts: parts, rows: rows}
	a.ordered = false
	for _, part := range parts[1:] {
		st := part.plan()
		a.fillCost += min(st.fillCost, matchCost*a.most) + bitset.Words(rows)
		a.least = max(0, a.least+st.least-rows)
		a.most = min(a.most, st.most)
		a.guess *= st.guess / float64(rows)
	}
	return a
}

func (a *and) match(row uint32) bool { return matchAll(a.parts, row) }

func matchAll(parts []node, row uint32) bool {
	for _, part := range parts {
		if !part.match(row) {
			return false
		}
	}
	return true
}

func (a *and) list(dst []uint32) []uint32 {
	start := len(dst)
	dst = a.parts[0].list(dst)
	kept := slices.DeleteFunc(dst[start:], func(row uint32) bool { return !matchAll(a.parts[1:], row) })
	return dst[:start+len(kept)]
}

func (a *and) fill(b bitset.Set) {
	left := filled(a.parts[0], a.rows)
	defer left.release()
	for _, part := range a.parts[1:] {
		if matchCost*left.Count() < part.plan().fillCost {
			left.Keep(part.match)
			continue
		}
		other := filled(part, a.rows)
		left.And(other.Set)
		other.release()
	}
	b.Or(left.Set)
}

// or matches the rows that any of its parts matches. The part with the most matches is first.
type or struct {
	stats
	parts []node
}

func newOr(parts []node, rows int) *or {
	slices.SortFunc(parts, func(a, b node) int { return cmp.Compare(b.plan().guess, a.plan().guess) })
	o := &or{parts: parts}
	for _, part := range parts {
		st := part.plan()
		o.least = max(o.least, st.least)
		o.most = min(rows, o.most+st.most)
		o.guess += st.guess * (1 - o.guess/float64(rows))
		o.listCost += st.listCost
		o.fillCost += st.fillCost
	}
	return o
}

func (o *or) match(row uint32) bool {
	for _, part := range o.parts {
		if part.match(row) {
			return true
		}
	}
	return false
}

func (o *or) list(dst []uint32) []uint32 {
	for _, part := range o.parts {
		dst = part.list(dst)
	}
	return dst
}

func (o *or) fill(b bitset.Set) {
	for _, part := range o.parts {
		part.fill(b)
	}
}
