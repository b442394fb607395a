package search

import (
	"math"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/sketch"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/internal/engine/tail"
	"github.com/cairn-search/cairn/kernels"
)

// sieve scans the snapshot's sketches, and scores the codes of only those rows that may be near. It leaves those
// rows in the searcher's rows and scores, and the nearest of them in its pool.
type sieve struct {
	s          *Searcher
	query      sketch.Query
	deviations float64
	// words is the distance of each first word, and order the cells, nearest first.
	words []float32
	order []simd.Entry
	// skipped is the rows that have been scored or do not qualify.
	skipped   bitset.Set
	estimates [siftedTogether]float32
}

const (
	// siftedTogether rows go by one bound. More would save calls, and let the bound lag.
	siftedTogether = 16 * sketch.Block
	// To sift rows costs about as much as to score the codes of one in siftGain, and of scoredPerCandidate more
	// for each candidate that is kept.
	siftGain, scoredPerCandidate = 6, 32
	// Sketches are trusted to within some standard deviations of their error. A row at the very bound is then missed
	// three times in a thousand, or by a thorough scan three in 100,000. Most hits lie well within it.
	siftDeviations, thoroughSiftDeviations = 2.75, 4
)

// siftCost estimates a scan by sketches, in rows whose codes are scored.
func (s *Searcher) siftCost() int {
	base := s.view.Base
	if len(base.Cells) == 0 || s.scanDepth() > maxScanDepth {
		return math.MaxInt
	}
	cost := base.Rows/siftGain + scoredPerCandidate*s.scanDepth()
	for _, rows := range base.Unsketched {
		cost += int(rows[1] - rows[0])
	}
	return cost
}

// scanBase scans the snapshot's rows that qualify: by their sketches, if they are many enough for that to pay.
func (s *Searcher) scanBase(src *source) error {
	if src.matches() <= s.siftCost() {
		return s.scanCodes(src, s.matching(src))
	}
	v, sure := &s.sieve, s.scanCertainty()
	v.start(s, src)
	s.pool.Reset(s.scanDepth())
	deepest := s.deepestHit()
	if err := v.sift(func() float32 { return s.pool[deepest].Dist() }); err != nil {
		return err
	}
	covered := s.pool[len(s.pool)-1].Dist()
	if err := s.rescoreScanned(src, s.rows, s.pool.Filled(), sure); err != nil {
		return err
	}
	limit := s.codeLimit(sure)
	if limit <= covered {
		return nil
	}
	if err := v.sift(func() float32 { return limit }); err != nil {
		return err
	}
	return s.scoreExactly(src, simd.AppendAtMost(s.ids[:0], s.rows, s.scores, limit))
}

// deepestHit returns the place in a scan's pool that the hits reach down to. Codes err far less than sketches,
// so the usual depth will do, unless a projection makes it vary widely.
func (s *Searcher) deepestHit() int {
	const depthK = 10 // the k of snapshot.Meta.Depth
	depth := s.view.Base.Depth
	if s.req.Thorough || s.encoder().Projection != nil || depth < depthK {
		return len(s.pool) - 1
	}
	return int(min(depth/depthK*float64(s.req.K), float64(len(s.pool)-1)))
}

// aim readies v for a search, unless it is ready.
func (v *sieve) aim(s *Searcher) {
	if v.s != nil {
		return
	}
	v.s, v.deviations = s, siftDeviations
	if s.req.Thorough {
		v.deviations = thoroughSiftDeviations
	}
	v.query.Set(s.point.Codes)
	// The searcher's table will not do, since it may be of the query as a row.
	codebook := &s.view.Base.Model.Codebook
	v.words = simd.Sized(v.words, codebook.Sizes[0])
	kernels.Codes(kernels.L2, s.point.Codes, codebook.Words, nil, v.words)
}

func (v *sieve) start(s *Searcher, src *source) {
	base := s.view.Base
	v.aim(s)
	v.order = v.order[:0]
	for i, cell := range base.Cells {
		v.order = append(v.order, simd.NewEntry(v.words[cell.Word], uint32(i)))
	}
	slices.Sort(v.order)

	v.skipped = simd.Sized(v.skipped, bitset.Words(base.Rows))
	clear(v.skipped)
	if src.filter != nil {
		src.filter.Fill(v.skipped)
		v.skipped.Invert(base.Rows)
	}
	src.dead.AddTo(v.skipped)
}

// sift scores the rows that may lie within a bound, and that no earlier call has scored. The bound may shrink meanwhile.
func (v *sieve) sift(bound func() float32) error {
	s, base := v.s, v.s.view.Base
	s.rows, s.scores = s.rows[:0], s.scores[:0]
	for _, e := range v.order {
		if err := s.ctx.Err(); err != nil {
			return err
		}
		cell := &base.Cells[e.ID()]
		for first := cell.First; first < cell.End; {
			end := min(first/sketch.Block*sketch.Block+siftedTogether, cell.End)
			v.take(cell.Origin+first, v.near(cell, first, end, bound()))
			first = end
		}
	}
	for _, rows := range base.Unsketched {
		for first := rows[0]; first < rows[1]; first += chunk {
			if err := s.checkpoint(int(first - rows[0])); err != nil {
				return err
			}
			v.take(first, simd.Sequence[:min(rows[1]-first, chunk)])
		}
	}
	return nil
}

// near returns those of a range of a cell's rows that may lie within a bound, counting from first.
func (v *sieve) near(cell *snapshot.Cell, first, end uint32, bound float32) []uint32 {
	places := simd.Sequence[:end-first]
	if bound == noLimit {
		return places
	}
	const block = sketch.Block
	from, to := first/block*block, (end+block-1)/block*block
	v.query.Allow(v.deviations, bound)
	v.query.Score(v.estimates[:to-from], cell.Sketches[sketch.Bytes(len(v.s.point.Codes), int(from)):])
	v.s.ids = simd.AppendAtMost(v.s.ids[:0], places, v.estimates[first-from:], bound-v.words[cell.Word])
	return v.s.ids
}

// appendNear appends the rows of one of a tail's cells that may lie within a bound.
func (v *sieve) appendNear(dst []uint32, t *tail.Tail, word uint32, bound float32) []uint32 {
	s, cell, size := v.s, t.Cells[word], sketch.Bytes(t.Vectors.Width, sketch.Block)
	simd.Prefetch(t.Sketches, size, cell.Blocks)
	s.scores = simd.Sized(s.scores, (len(cell.Blocks)+1)*sketch.Block)
	v.query.Allow(v.deviations, bound)
	for i, block := range cell.Blocks {
		v.query.Score(s.scores[i*sketch.Block:][:sketch.Block], t.Sketches[int(block)*size:])
	}
	if full := len(cell.Blocks) * sketch.Block; full < len(cell.Rows) {
		v.query.Score(s.scores[full:], cell.Open)
	}
	return simd.AppendAtMost(dst, cell.Rows, s.scores, bound-v.words[word])
}

// take scores the rows at some places after first, but for those that are skipped.
func (v *sieve) take(first uint32, places []uint32) {
	s, base := v.s, v.s.view.Base
	scored := len(s.rows)
	for _, place := range places {
		if row := first + place; !v.skipped.Has(row) && !s.isAbsent(row) {
			v.skipped.Add(row)
			s.rows = append(s.rows, row)
		}
	}
	if rows := s.rows[scored:]; len(rows) > 0 {
		s.scores = slices.Grow(s.scores, len(rows))[:len(s.rows)]
		base.Vectors.Score(kernels.L2, &s.point, rows, s.scores[scored:])
		s.pool.Merge(rows, s.scores[scored:])
	}
}
