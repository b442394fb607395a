package fields

import (
	"bytes"
	"sort"

	"github.com/cairn-search/cairn/internal/engine/bitset"
)

// tailMatch matches the rows of a Tail that meet one condition.
type tailMatch struct {
	stats
	tail    *Tail
	column  *tailColumn
	bounds  [][2]probe // the intervals that hold any entry
	negated bool
	spans   []span // the matching entries of the column
}

func (t *Tail) condition(c *Filter) node {
	column, rows := t.columns[c.field], t.Len()
	if column == nil {
		return newConstant(c.negated, rows)
	}
	m := &tailMatch{tail: t, column: column}
	oneKey := false
	for _, in := range c.keys {
		bounds := [2]probe{newProbe(in.lo), newProbe(in.hi)}
		lo := t.below(column, &bounds[0])
		hi := t.below(column, &bounds[1])
		if lo < hi {
			m.bounds = append(m.bounds, bounds)
			m.spans = addSpan(m.spans, lo, hi)
			oneKey = len(m.bounds) == 1 && in.single()
		}
	}
	n := 0
	for _, s := range m.spans {
		n += s.hi - s.lo
	}
	if c.negated && !column.lists {
		// Without lists a row has at most one entry, so the matches are the other entries, and the gaps.
		m.negated = true
		m.spans = complement(m.spans, column.len())
		m.stats = counted(rows-n, rows, false)
		return m
	}
	m.stats = counted(n, rows, column.lists && m.repeats())
	m.ordered = oneKey
	if c.negated {
		return newNot(m, rows)
	}
	return m
}

// repeats reports whether a row may have two of the matching entries. It cannot if they hold no
// member of a list, or just one string and not the lists themselves.
func (m *tailMatch) repeats() bool {
	last := len(m.bounds) - 1
	if last < 0 || bytes.Compare(m.bounds[last][1].key, []byte{kindMember}) <= 0 {
		return false
	}
	return !interval{m.bounds[last][0].key, m.bounds[last][1].key}.single() ||
		last > 0 && bytes.Compare(m.bounds[last-1][1].key, []byte{kindList}) > 0
}

func (m *tailMatch) match(row uint32) bool {
	t := m.tail
	for i, end := t.start(int(row)).entries, t.ends[row].entries; i < end; i++ {
		if t.entries[i].column == m.column.id && m.holds(i) {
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

// rows yields the matches, in the order of their keys.
func (m *tailMatch) rows(yield func(row uint32)) {
	c := m.column
	for _, s := range m.spans {
		for b := sort.SearchInts(c.starts, s.lo+1) - 1; c.starts[b] < s.hi; b++ {
			start := c.starts[b]
			for _, p := range c.blocks[b][max(s.lo, start)-start : min(s.hi, c.starts[b+1])-start] {
				yield(p.row)
			}
		}
	}
	if m.negated {
		for _, gap := range c.gaps {
			for row := gap.lo; row < gap.hi; row++ {
				yield(uint32(row))
			}
		}
		for row := c.next; row < m.tail.Len(); row++ {
			yield(uint32(row))
		}
	}
}

func (m *tailMatch) list(dst []uint32) []uint32 {
	m.rows(func(row uint32) { dst = append(dst, row) })
	return dst
}

func (m *tailMatch) fill(b bitset.Set) { m.rows(b.Add) }
