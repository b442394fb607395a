package fields

import (
	"iter"
	"math"
	"math/bits"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/bitset"
)

// Selection is the rows of a Set or Tail that pass a filter. It holds where to find them, not the
// rows themselves, so it is cheap to make. It is safe for concurrent use.
type Selection struct {
	root     node
	rows     int
	estimate int
}

// source is an index that can answer conditions.
type source interface {
	Len() int
	// Names yields the names of the fields that start with a prefix.
	Names(prefix string) iter.Seq[string]
	// condition looks only at the keys of one field.
	condition(c *Filter) node
	// idCondition looks only at the ids, and leaves negation to the caller.
	idCondition(c *Filter) node
	// checkedRow returns a row's encoded fields, or nil if they are damaged.
	checkedRow(row uint32) []byte
}

func newSelection(src source, f *Filter) *Selection {
	if f == nil {
		f = &Filter{}
	}
	s := &Selection{root: f.watch.over(bind(src, f, f.watch)), rows: src.Len()}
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
	const (
		// samples is how many rows are tried. More would catch smaller errors, and slow every search
		// with such a filter.
		samples = 128
		// deviations is how many standard deviations the hits may lie from the guess before they overrule
		// it. The guess is the finer figure when it is right, so chance alone should seldom do that.
		deviations = 3
		// goldenStep is 2⁶⁴ divided by the golden ratio. Such steps spread evenly, and fall in with no
		// period of the data.
		goldenStep = 0x9e3779b97f4a7c15
	)
	n := min(samples, s.rows)
	hits := 0.0
	for i := range uint64(n) {
		row := i
		if s.rows > samples {
			row, _ = bits.Mul64((i+1)*goldenStep, uint64(s.rows))
		}
		if s.root.match(uint32(row)) {
			hits++
		}
	}
	if n == s.rows {
		return hits
	}
	share := guess / float64(s.rows)
	// One stray hit is forgiven, however rare the guess says that they are.
	if math.Abs(hits-share*samples) <= deviations*math.Sqrt(samples*share*(1-share))+1 {
		return guess
	}
	// Half a hit is added because finding none does not show that no row matches.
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
	return listByFill(dst, s.root, s.rows)
}

// Fill adds the matching rows to an empty set that has room for all rows.
func (s *Selection) Fill(set bitset.Set) { s.root.fill(set) }

// Count returns the number of matching rows that are not dead.
func (s *Selection) Count(dead bitset.Paged) int {
	if st := s.root.plan(); st.least == st.most && dead.IsEmpty() {
		return st.most
	}
	b := filled(s.root, s.rows)
	defer b.release()
	dead.RemoveFrom(b.Set)
	return b.Count()
}

func bind(src source, f *Filter, w *watch) node {
	rows := src.Len()
	if f.op == opCondition {
		return bindCondition(src, f, w)
	} else if f.op == opElemMatch {
		return bindElemMatch(src, f, w)
	}
	// A part that matches every row decides an $or and adds nothing to an $and; and the reverse.
	neutral := f.op == opAnd
	parts := make([]node, 0, len(f.parts))
	for _, part := range f.parts {
		n := w.over(bind(src, part, w))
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

func bindCondition(src source, c *Filter, w *watch) node {
	rows, n := src.Len(), bindField(src, c, w)
	if c.field != idName {
		return n
	}
	// Only package index can store a field called id, and in the rows that have one the name means that field.
	hasField := simplify(src.condition(condition(idName, anyValue)), rows)
	byID := src.idCondition(c)
	if c.negated {
		byID = newNot(byID, rows)
	}
	if hasField.plan().most == 0 {
		return simplify(byID, rows)
	}
	return newOr([]node{newAnd([]node{hasField, n}, rows), newAnd([]node{newNot(hasField, rows), byID}, rows)}, rows)
}

func bindField(src source, c *Filter, w *watch) node {
	var members []*Filter
	if c.orMembers {
		for name := range src.Names(c.field + ".") {
			members = append(members, condition(name, anyValue))
		}
	}
	if members == nil {
		return simplify(src.condition(c), src.Len())
	}
	parts := []node{src.condition(condition(c.field, c.keys...))}
	for _, member := range members {
		parts = append(parts, w.over(src.condition(member)))
	}
	var n node = newOr(parts, src.Len())
	if c.negated {
		n = newNot(n, src.Len())
	}
	return simplify(n, src.Len())
}

func simplify(n node, rows int) node {
	if st := n.plan(); st.most == 0 || st.least == rows {
		return newConstant(st.most > 0, rows)
	}
	return n
}

// Sets are the fields of several runs of rows, numbered on from one to the next.
type Sets []*Set

// Select finds the rows that pass f.
func (sets Sets) Select(f *Filter) *Selection {
	if len(sets) == 1 {
		return sets[0].Select(f)
	}
	j := &joined{parts: make([]*Selection, len(sets))}
	s := &Selection{root: j}
	for i, set := range sets {
		j.parts[i] = set.Select(f)
		s.rows += set.Len()
		s.estimate += j.parts[i].estimate
		st := j.parts[i].root.plan()
		j.least, j.most, j.listCost = j.least+st.least, j.most+st.most, j.listCost+st.listCost
	}
	j.ordered = true
	return s
}

// joined is the root of a selection from Sets. Each set has planned the filter for itself.
type joined struct {
	stats
	parts []*Selection
}

func (j *joined) match(row uint32) bool {
	i := 0
	for ; int(row) >= j.parts[i].rows; i++ {
		row -= uint32(j.parts[i].rows)
	}
	return j.parts[i].Match(row)
}

func (j *joined) list(dst []uint32) []uint32 {
	first := 0
	for _, part := range j.parts {
		at := len(dst)
		dst = part.AppendRows(dst)
		for ; first > 0 && at < len(dst); at++ {
			dst[at] += uint32(first)
		}
		first += part.rows
	}
	return dst
}

func (j *joined) fill(b bitset.Set) {
	first := 0
	for _, part := range j.parts {
		if first == 0 { // the whole file, which has most of the rows
			part.root.fill(b[:bitset.Words(part.rows)])
		} else {
			for _, row := range part.AppendRows(nil) {
				b.Add(uint32(first) + row)
			}
		}
		first += part.rows
	}
}
