package search

import (
	"math"

	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/kernels"
)

// offer measures up to a chunk of rows truly, keeps the best, and returns the distances.
func (s *Searcher) offer(src *source, rows []uint32) []float64 {
	dists := s.exact[:len(rows)]
	switch v := s.view; {
	case src.inTail:
		s.measure(&v.Tail.Originals, rows, dists)
	case v.Originals != nil:
		v.Originals.Score(v.Metric, s.req.Vector, rows, dists)
	case len(v.Base.Files) == 1:
		s.measure(&v.Base.Files[0].Originals, rows, dists)
	default:
		s.measureByFile(rows, dists)
	}
	for i, d := range dists {
		if d <= s.best.bound {
			s.best.add(Found{d, rows[i], src.inTail})
		}
	}
	return dists
}

// measureByFile measures rows of a snapshot of several files, taking together those that follow each other in one.
func (s *Searcher) measureByFile(rows []uint32, dists []float64) {
	for len(rows) > 0 {
		file, at := s.view.Base.Locate(rows[0])
		first, n := rows[0]-at, 0
		for ; n < len(rows) && rows[n]-first < uint32(file.Rows); n++ {
			s.local[n] = rows[n] - first
		}
		s.measure(&file.Originals, s.local[:n], dists[:n])
		rows, dists = rows[n:], dists[n:]
	}
}

// prefetchStored asks the processor for what measuring and reporting some of the snapshot's rows will read. The
// kernels do so for originals that they are given together.
func (s *Searcher) prefetchStored(rows []uint32) {
	base := s.view.Base
	switch {
	case s.view.Originals != nil:
	case len(base.Files) == 1:
		if s.gaps.n == 0 { // later rows are seldom hits
			simd.Prefetch(base.Files[0].IDs.Slots, 1, rows)
		}
	default:
		for _, row := range rows {
			file, at := base.Locate(row)
			s.local[0] = at
			file.Originals.Prefetch(base.Dim, s.local[:1])
			simd.Prefetch(file.IDs.Slots, 1, s.local[:1])
		}
	}
}

func (s *Searcher) measure(o *space.Originals, rows []uint32, dists []float64) {
	if o.Kind != space.Uint8 || len(s.whole) == 0 || !s.measureBytes(o.Data, rows, dists) {
		o.Score(s.view.Metric, s.req.Vector, rows, dists)
	}
}

// asBytes sets s.whole to the query if that is bytes too, and otherwise empties it.
func (s *Searcher) asBytes() {
	s.whole = simd.Sized(s.whole, len(s.req.Vector))
	if first := s.req.Vector[0]; s.view.Metric == kernels.Cosine || first != float32(int32(first)) || !simd.Whole(s.whole, s.req.Vector) {
		s.whole = s.whole[:0]
	}
}

// exactInFloat32 is where a float32 stops holding every whole number.
const exactInFloat32 = 1 << 24

// measureBytes measures in integers, which is several times quicker. It reports false if a sum was too
// large to come back exactly.
func (s *Searcher) measureBytes(originals []uint8, rows []uint32, dists []float64) bool {
	sums := s.sums[:len(rows)]
	kernels.Codes(s.view.Metric, s.whole, originals, rows, sums)
	for i, sum := range sums {
		dists[i] = float64(sum)
		if math.Abs(dists[i]) >= exactInFloat32 {
			return false
		}
	}
	return true
}
