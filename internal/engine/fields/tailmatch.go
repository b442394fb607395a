package fields

import (
	"bytes"
	"slices"
	"sort"

	"github.com/cairn-search/cairn/internal/engine/bitset"
)

// tailMatch matches the rows of a Tail that meet one condition.
type tailMatch struct {
	stats
	tail     *Tail
	column   uint32
	bounds   [][2]searchKey // the intervals that hold any entry
	negated  bool
	postings [][]posting // the matching parts of the runs
}

func (t *Tail) condition(c *Filter) node {
	rows := t.Len()
	if len(t.runs) == 0 {
		return newConstant(c.negated, rows)
	}
	column, known := t.columns.Load(c.field)
	if !known {
		return newConstant(c.negated, rows)
	}
	m := &tailMatch{tail: t, column: column.(uint32)}
	n, oneKey := 0, false
	for _, in := range c.keys {
		bounds, before := [2]searchKey{newSearchKey(in.lo), newSearchKey(in.hi)}, n
		for _, run := range t.runs {
			if part := m.within(run, &bounds); len(part) > 0 {
				m.postings = append(m.postings, part)
				n += len(part)
			}
		}
		if n > before {
			m.bounds = append(m.bounds, bounds)
			oneKey = len(m.bounds) == 1 && in.single()
		}
	}
	if c.negated && !m.hasMembers() {
		// Without lists a row has at most one entry, so the matches are the other entries, and the gaps.
		m.negated, m.postings, m.stats = true, nil, counted(rows-n, rows, false)
		return m
	}
	m.stats = counted(n, rows, m.repeats() && m.hasMembers())
	m.ordered = oneKey
	if c.negated {
		return newNot(m, rows)
	}
	return m
}

// ofColumn returns the part of a run that is in a column.
func ofColumn(run []posting, column uint32) []posting {
	run = run[sort.Search(len(run), func(i int) bool { return run[i].column >= column }):]
	return run[:sort.Search(len(run), func(i int) bool { return run[i].column > column })]
}

// below counts the postings, of one column, whose key is less than p.
func (m *tailMatch) below(part []posting, p *searchKey) int {
	return sort.Search(len(part), func(i int) bool { return m.tail.compare(int(part[i].entry), p) >= 0 })
}

// within returns the part of a run that is in the column and in an interval.
func (m *tailMatch) within(run []posting, bounds *[2]searchKey) []posting {
	part := ofColumn(run, m.column)
	part = part[m.below(part, &bounds[0]):]
	return part[:m.below(part, &bounds[1])]
}

// hasMembers reports whether any row has a key of kindMember or above in the column.
func (m *tailMatch) hasMembers() bool {
	members := [2]searchKey{newSearchKey([]byte{kindMember}), newSearchKey([]byte{kindEnd})}
	return slices.ContainsFunc(m.tail.runs, func(run []posting) bool { return len(m.within(run, &members)) > 0 })
}

// repeats reports whether a row may have two of the matching entries. It cannot if they hold no
// member of a list, or just one and not the lists themselves. A time's text counts as several.
func (m *tailMatch) repeats() bool {
	last := len(m.bounds) - 1
	if last < 0 || bytes.Compare(m.bounds[last][1].key, []byte{kindMember}) <= 0 {
		return false
	}
	in := interval{m.bounds[last][0].key, m.bounds[last][1].key}
	return !in.single() || in.lo[0] == kindTimeText ||
		last > 0 && bytes.Compare(m.bounds[last-1][1].key, []byte{kindList}) > 0
}

func (m *tailMatch) match(row uint32) bool {
	t := m.tail
	for i, end := t.start(int(row)).entries, t.start(int(row)+1).entries; i < end; i++ {
		if t.entries[i].column == m.column && m.holds(i) {
			return !m.negated
		}
	}
	return m.negated
}

func (m *tailMatch) holds(entry int) bool {
	bounds := m.bounds
	for len(bounds) > 1 {
		if half := len(bounds) / 2; m.tail.compare(entry, &bounds[half][0]) < 0 {
			bounds = bounds[:half]
		} else {
			bounds = bounds[half:]
		}
	}
	return len(bounds) == 1 && m.tail.compare(entry, &bounds[0][0]) >= 0 && m.tail.compare(entry, &bounds[0][1]) < 0
}

// rows yields the matches. Those of one key come in order.
func (m *tailMatch) rows(yield func(row uint32)) {
	each := func(part []posting) {
		for _, p := range part {
			yield(p.row)
		}
	}
	for _, part := range m.postings {
		each(part)
	}
	if !m.negated {
		return
	}
	accounted := 0 // the rows up to the last that has the field
	for _, run := range m.tail.runs {
		rest := ofColumn(run, m.column)
		accounted += len(rest)
		for i := range m.bounds {
			each(rest[:m.below(rest, &m.bounds[i][0])])
			rest = rest[m.below(rest, &m.bounds[i][1]):]
		}
		each(rest)
		for _, gap := range ofColumn(run, gapsOf(m.column)) {
			for row := uint32(gap.head); row < gap.row; row++ {
				yield(row)
				accounted++
			}
		}
	}
	for row := accounted; row < m.tail.Len(); row++ {
		yield(uint32(row))
	}
}

func (m *tailMatch) list(dst []uint32) []uint32 {
	m.rows(func(row uint32) { dst = append(dst, row) })
	return dst
}

func (m *tailMatch) fill(b bitset.Set) { m.rows(b.Add) }
