package search

import (
	"slices"

	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/engine/space"
)

// source is the base or the tail, as far as scanning and re-scoring go.
type source struct {
	inTail    bool
	len, live int
	vectors   *space.Vectors
	dead      bitset.Paged
	filter    *fields.Selection
}

func (v *View) sources(filter *fields.Filter) (base, recent source) {
	base = source{len: v.Base.Rows, live: v.Base.Live - v.Replaced, vectors: &v.Base.Vectors, dead: v.Dead}
	if filter != nil && base.live > 0 {
		base.filter = v.Base.Fields.Select(filter)
	}
	if t := v.Tail; t != nil && t.Live > 0 {
		recent = source{inTail: true, len: t.Len(), live: t.Live, vectors: &t.Vectors, dead: t.Dead}
		if filter != nil {
			recent.filter = t.Fields.Select(filter)
		}
	}
	return base, recent
}

// admits reports whether a row qualifies: it is live, and passes the filter.
func (src *source) admits(row uint32) bool {
	return !src.dead.Has(row) && (src.filter == nil || src.filter.Match(row))
}

// admitsAll reports whether every row qualifies.
func (src *source) admitsAll() bool { return src.live == src.len && src.filter == nil }

// excludesNothing reports whether every row that a walk can reach qualifies. Rows that a delta replaced do not
// count against that, since no edge leads to them.
func (s *Searcher) excludesNothing() bool { return s.view.Replaced == 0 && s.req.Filter == nil }

// qualifying removes from rows those that do not qualify.
func (src *source) qualifying(rows []uint32) []uint32 {
	if src.admitsAll() {
		return rows
	}
	return slices.DeleteFunc(rows, func(row uint32) bool { return !src.admits(row) })
}

// matches estimates how many rows qualify.
func (src *source) matches() int {
	if src.filter == nil || src.live == 0 {
		return src.live
	}
	return (src.filter.Estimate()*src.live + src.len - 1) / src.len
}
