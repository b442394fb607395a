package search

import (
	"sort"

	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/internal/engine/space"
)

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
