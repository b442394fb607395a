package search

import (
	"math"
	"sort"

	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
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
		v.Originals.Score(v.Metric, s.req.Vector, s.req.SquaredNorm, rows, dists)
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

// measureByFile measures rows of the snapshot, taking together those that follow each other in one file.
func (s *Searcher) measureByFile(rows []uint32, dists []float64) {
	if files := s.view.Base.Files; len(files) == 1 && files[0].OriginalsOnDisk() == nil {
		s.measure(&files[0].Originals, rows, dists)
		return
	}
	for s.fetch.unread = rows; len(rows) > 0; s.fetch.unread = rows {
		file, local := s.inOneFile(s.local[:0], rows)
		n := len(local)
		if file.OriginalsOnDisk() == nil {
			s.measure(&file.Originals, local, dists[:n])
		} else {
			n = s.measureFromDisk(file, local, dists)
		}
		rows, dists, s.fetch.covered = rows[n:], dists[n:], max(s.fetch.covered-n, 0)
	}
}

// inOneFile returns the file with the original of the first of some rows, and appends the numbers in it of those that it has in a row.
func (s *Searcher) inOneFile(local, rows []uint32) (*snapshot.File, []uint32) {
	first, _ := s.view.Base.LocateOriginal(rows[0])
	for _, row := range rows {
		file, at := s.view.Base.LocateOriginal(row)
		if file != first {
			break
		}
		local = append(local, at)
	}
	return first, local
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
			var file *snapshot.File
			if file, s.local[0] = base.LocateOriginal(row); file.OriginalsOnDisk() == nil {
				file.Originals.Prefetch(base.Dim, s.local[:1])
			}
			file, s.local[0] = base.Locate(row)
			simd.Prefetch(file.IDs.Slots, 1, s.local[:1])
		}
	}
}

func (s *Searcher) measure(o *space.Originals, rows []uint32, dists []float64) {
	if o.Kind != space.Uint8 || len(s.whole) == 0 || !s.measureBytes(o.Data, rows, dists) {
		o.Score(s.view.Metric, s.req.Vector, s.req.SquaredNorm, rows, dists)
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

// fetch is a search's reading of the originals that lie on disk.
//
// Re-scoring decides a few rows at a time whether to go on. If each few waited for the disk, a search would
// take as many round trips. So at the first row that is not in the page cache, it requests all that it is likely
// to read.
type fetch struct {
	// unread is what is left of the rows being measured. Later is the candidates after those, if they are being
	// re-scored, with the certainty of that.
	unread []uint32
	later  []simd.Entry
	sure   certainty
	// covered is how many rows, from the start of unread on, have been requested.
	covered int

	buffer      []byte
	rows, local []uint32
}

const (
	// fetchBytes of originals are read at once, which then stay in the processor's cache until they are measured.
	fetchBytes = 256 << 10
	// Before any row has been measured there is no telling how many are worth it. aheadPerHit for each hit
	// is enough for most searches, and the others wait once more.
	aheadPerHit = 3
)

// measureFromDisk measures the first of some rows of a file, and returns how many.
func (s *Searcher) measureFromDisk(file *snapshot.File, rows []uint32, dists []float64) int {
	f, size := &s.fetch, file.Dim*file.Kind.Size()
	n := min(len(rows), max(fetchBytes/size, 1))
	f.buffer = simd.Sized(f.buffer, n*size)
	if file.OriginalsOnDisk().Read(f.buffer, rows[:n], s.requestAhead) {
		s.measure(&space.Originals{Kind: file.Kind, Data: f.buffer}, simd.Sequence[:n], dists[:n])
	} else {
		clear(dists[:n]) // the search fails at its end
	}
	return n
}

// requestAhead has the disk start on the rows in hand and on the candidates after them.
func (s *Searcher) requestAhead() {
	f := &s.fetch
	if f.covered >= len(f.unread) {
		return
	}
	f.rows = append(f.rows[:0], f.unread...)
	for _, e := range s.likely(f.later, f.sure) {
		f.rows = append(f.rows, e.ID())
	}
	for rows := f.rows[f.covered:]; len(rows) > 0; rows = rows[len(f.local):] {
		var file *snapshot.File
		if file, f.local = s.inOneFile(f.local[:0], rows); file.OriginalsOnDisk() != nil {
			file.OriginalsOnDisk().Request(f.local)
		}
	}
	f.covered = len(f.rows)
}

// likely returns those of the candidates that re-scoring may well come to.
func (s *Searcher) likely(candidates []simd.Entry, sure certainty) []simd.Entry {
	if len(candidates) == 0 {
		return nil
	}
	limit := s.worthMeasuring(sure)
	n := min(len(candidates), max(aheadPerHit*s.req.K, sure.first-int(s.gaps.n), int(s.gaps.n)))
	return candidates[:sort.Search(n, func(i int) bool { return float64(candidates[i].Dist()) > limit })]
}
