package search

import "slices"

// measureMisplaced offers the rows that their codes misplace for this query, unless they were found all the same. Some are
// misplaced for every query, and outlying ones only for an outlying query.
func (s *Searcher) measureMisplaced(src *source, always []uint32, outlying func() []uint32) error {
	if len(always) == 0 && !s.point.Outlying || s.view.Absent != nil { // a build calibrates the walk alone
		return nil
	}
	if s.rows = append(s.rows[:0], always...); s.point.Outlying {
		s.rows = s.appendOverlapping(s.rows, src, outlying())
		slices.Sort(s.rows)
		s.rows = slices.Compact(s.rows)
	}
	for _, f := range s.best.heap {
		if at, found := slices.BinarySearch(s.rows, f.Row); found && f.InTail == src.inTail {
			s.rows = slices.Delete(s.rows, at, at+1)
		}
	}
	return s.scoreExactly(src, src.qualifying(s.rows))
}

// appendOverlapping appends the outlying rows that may be hits of an outlying query. What the projection misses of
// the one may be just what it misses of the other, and their codes then put them much too far apart.
func (s *Searcher) appendOverlapping(dst []uint32, src *source, outlying []uint32) []uint32 {
	for rows := range slices.Chunk(outlying, chunk) {
		scores := s.sums[:len(rows)]
		s.score(src.vectors, rows, scores)
		for i, row := range rows {
			// Re-scoring has dealt with the rows that are near even by their codes.
			if scores[i] > s.rescored && s.encoder().LeastDistance(&s.point, src.vectors, row, scores[i]) <= s.best.bound {
				dst = append(dst, row)
			}
		}
	}
	return dst
}
