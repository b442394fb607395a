package fields

import (
	"cmp"
	"math"
	"math/bits"
	"slices"
)

// Selection is the rows of a Set or Tail that pass a filter. It holds where to find them, not the
// rows themselves, so it is cheap to make. It is safe for concurrent use.
type Selection struct {
	root     node
	rows     int
	estimate int
}

// node is a part of a filter, bound to an index.
type node interface {
	plan() *stats
	match(row uint32) bool
	// list appends the matches, in any order and perhaps repeated unless stats.ordered is set.
	list(dst []uint32) []uint32
	// fill adds the matches to b.
	fill(b *bitset)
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

// source is an index that can answer conditions.
type source interface {
	Len() int
	condition(c *Filter) node
}

func newSelection(src source, f *Filter) *Selection {
	if f == nil {
		f = &Filter{}
	}
	s := &Selection{root: bind(src, f), rows: src.Len()}
	st := s.root.plan()
	s.estimate = st.most
	if st.least < st.most {
		s.estimate = min(max(int(math.Round(s.sample(st.guess))), st.least, 1), st.most)
	}
	return s
}

// sample checks a guess on a few rows, and corrects it if they contradict it, as they do when the
// conditions are far from independent. The rows are always the same, so they stay in cache.
func (s *Selection) sample(guess float64) float64 {
	const samples = 128
	n, hits := min(samples, s.rows), 0.0
	for i := range uint64(n) {
		row := i
		if s.rows > samples {
			// Steps of the golden ratio spread evenly and fall in with no period of the data.
			row, _ = bits.Mul64((i+1)*0x9e3779b97f4a7c15, uint64(s.rows))
		}
		if s.root.match(uint32(row)) {
			hits++
		}
	}
	if n == s.rows {
		return hits
	}
	share := guess / float64(s.rows)
	if math.Abs(hits-share*samples) <= 3*math.Sqrt(samples*share*(1-share))+1 {
		return guess
	}
	return (hits + 0.5) / samples * float64(s.rows)
}

// Estimate says how many rows match. It is 0 only if none does. It is exact for one condition,
// except one that several members of a row's list can meet, and otherwise a guess.
func (s *Selection) Estimate() int { return s.estimate }

// Match reports whether a row, which must exist, passes the filter.
func (s *Selection) Match(row uint32) bool { return s.root.match(row) }

// AppendRows appends all the matching rows to dst, in ascending order.
func (s *Selection) AppendRows(dst []uint32) []uint32 {
	// Sorting one row costs about as much as clearing and scanning this many bits.
	const bitsPerSortedRow = 2048
	st := s.root.plan()
	dst = slices.Grow(dst, s.estimate)
	switch {
	case st.ordered:
		return s.root.list(dst)
	case st.listCost <= s.rows/bitsPerSortedRow:
		start := len(dst)
		dst = s.root.list(dst)
		slices.Sort(dst[start:])
		return dst[:start+len(slices.Compact(dst[start:]))]
	}
	b := newBitset(s.rows)
	defer b.release()
	s.root.fill(b)
	return b.appendRows(dst)
}

func bind(src source, f *Filter) node {
	rows := src.Len()
	if f.op == opCondition {
		return simplify(src.condition(f), rows)
	}
	// A part that matches every row decides an $or and adds nothing to an $and; and the reverse.
	neutral := f.op == opAnd
	parts := make([]node, 0, len(f.parts))
	for _, part := range f.parts {
		n := bind(src, part)
		if c, ok := n.(*constant); !ok {
			parts = append(parts, n)
		} else if c.value != neutral {
			return c
		}
	}
	switch {
	case len(parts) == 0:
		return newConstant(neutral, rows)
	case len(parts) == 1:
		return parts[0]
	case f.op == opAnd:
		return newAnd(parts, rows)
	}
	return newOr(parts, rows)
}

func simplify(n node, rows int) node {
	if st := n.plan(); st.most == 0 || st.least == rows {
		return newConstant(st.most > 0, rows)
	}
	return n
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

func (c *constant) fill(b *bitset) {
	for row := range uint32(c.most) {
		b.add(row)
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
		listCost: rows, fillCost: st.fillCost + wordsFor(rows),
	}}
}

func (n *not) match(row uint32) bool { return !n.of.match(row) }

func (n *not) list(dst []uint32) []uint32 {
	b := n.matches()
	defer b.release()
	return b.appendRows(dst)
}

func (n *not) fill(b *bitset) {
	matches := n.matches()
	defer matches.release()
	b.or(matches)
}

func (n *not) matches() *bitset {
	b := newBitset(n.rows)
	n.of.fill(b)
	b.invert(n.rows)
	return b
}

// probeCost is the cost of one call of match, in the units of stats.fillCost.
const probeCost = 6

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
		a.fillCost += min(st.fillCost, probeCost*a.most) + wordsFor(rows)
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

func (a *and) fill(b *bitset) {
	left := newBitset(a.rows)
	defer left.release()
	a.parts[0].fill(left)
	for _, part := range a.parts[1:] {
		if probeCost*left.count() < part.plan().fillCost {
			left.keep(part)
			continue
		}
		other := newBitset(a.rows)
		part.fill(other)
		left.and(other)
		other.release()
	}
	b.or(left)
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

func (o *or) fill(b *bitset) {
	for _, part := range o.parts {
		part.fill(b)
	}
}

// span is the positions from lo up to but not including hi, in a sorted sequence.
type span struct{ lo, hi int }

// addSpan extends sorted spans by one that lies after them.
func addSpan(spans []span, lo, hi int) []span {
	switch last := len(spans) - 1; {
	case lo >= hi:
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
		out, from = addSpan(out, from, s.lo), s.hi
	}
	return addSpan(out, from, n)
}
