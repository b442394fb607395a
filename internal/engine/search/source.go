package search

import (
	"slices"

	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/kernels"
)

// source is the base or the tail, as far as scanning and re-scoring go.
type source struct {
	inTail    bool
	len, live int
	vectors   *space.Vectors
	originals space.Exact
	bytes     []uint8 // the originals, if they and the query are bytes
	dead      bitset.Set
	filter    *fields.Selection
}

func (s *Searcher) sources() (base, recent source) {
	v := s.view
	base = source{len: v.Base.Rows, live: v.Base.Rows - v.Replaced, vectors: &v.Base.Vectors, originals: v.Originals, dead: v.Dead}
	base.bytes = s.asBytes(&v.Base.Originals)
	if s.req.Filter != nil && base.live > 0 {
		base.filter = v.Base.Fields.Select(s.req.Filter)
	}
	if t := v.Tail; t != nil && t.Live > 0 {
		recent = source{inTail: true, len: t.Len(), live: t.Live, vectors: &t.Vectors, originals: &t.Originals, bytes: s.asBytes(&t.Originals)}
		if t.Live < t.Len() {
			recent.dead = t.Dead
		}
		if s.req.Filter != nil {
			recent.filter = t.Fields.Select(s.req.Filter)
		}
	}
	return base, recent
}

// asBytes returns originals that can be measured in integers, since they and the query are bytes.
func (s *Searcher) asBytes(o *space.Originals) []uint8 {
	if o.Kind != space.Uint8 || s.view.Metric == kernels.Cosine {
		return nil
	}
	s.whole = simd.Sized(s.whole, len(s.req.Vector))
	if !simd.Whole(s.whole, s.req.Vector) {
		return nil
	}
	return o.Data
}

// admits reports whether a row qualifies: it is live, and passes the filter.
func (src *source) admits(row uint32) bool {
	return (src.dead == nil || !src.dead.Has(row)) && (src.filter == nil || src.filter.Match(row))
}

// admitsAll reports whether every row qualifies.
func (src *source) admitsAll() bool { return src.live == src.len && src.filter == nil }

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
