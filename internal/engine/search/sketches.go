package search

import (
	"math"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/sketch"
	"github.com/cairn-search/cairn/internal/engine/tail"
	"github.com/cairn-search/cairn/kernels"
)

// sketchScanner rules rows out by their sketches, so that their codes need not be read. It takes a cell at a time, nearest first.
type sketchScanner struct {
	s     *Searcher
	query sketch.Query
	// words is the distance of each first word, and nearestWord the least. In unread, that of a word whose cells
	// have been scanned is infinite.
	words, unread []float32
	nearestWord   float32
	// skipped is the rows that a scan has scored, or that do not qualify.
	skipped   bitset.Set
	estimates [sketchesPerBound]float32
}

const (
	// sketchesPerBound rows are compared with a bound before it is read again. More would save calls, and let it lag.
	sketchesPerBound = 16 * sketch.Block
	// A row's sketch is sketchGain times as quick to score as its codes. Each candidate that is kept also costs the
	// codes of scoredPerCandidate rows.
	sketchGain, scoredPerCandidate = 6, 32
	// Sketches are trusted to within some standard deviations of their error. A row at the very bound is then missed
	// three times in a thousand, or by a thorough scan three in 100,000. Most hits lie well within it.
	sketchDeviations, thoroughSketchDeviations = 2.75, 4
)

// sketchScanCost estimates a scan by sketches, in rows whose codes are scored.
func (s *Searcher) sketchScanCost() int {
	base := s.view.Base
	if len(base.Cells) == 0 || s.scanDepth() > maxScanDepth {
		return math.MaxInt
	}
	cost := base.Rows/sketchGain + scoredPerCandidate*s.scanDepth()
	for _, rows := range base.Unsketched {
		cost += int(rows[1] - rows[0])
	}
	return cost
}

// scanBase scans the snapshot's rows that qualify: by their sketches, if they are many enough for that to pay.
func (s *Searcher) scanBase(src *source) error {
	if src.matches() <= s.sketchScanCost() {
		return s.scanCodes(src, s.matching(src))
	}
	v, sure := &s.sketches, s.scanCertainty()
	v.startScan(s, src)
	s.pool.Reset(s.scanDepth())
	deepest := s.deepestHit()
	if err := v.scan(func() float32 { return s.pool[deepest].Dist() }); err != nil {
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
	if err := v.scan(func() float32 { return limit }); err != nil {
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

// prepare readies v for a search, unless it is ready.
func (v *sketchScanner) prepare(s *Searcher) {
	if v.s != nil {
		return
	}
	v.s = s
	v.query.Set(s.point.Codes)
	// The searcher's table will not do, since it may be of the query as a row.
	codebook := &s.view.Base.Model.Codebook
	v.words = simd.Sized(v.words, codebook.Sizes[0])
	kernels.Codes(kernels.L2, s.point.Codes, codebook.Words, nil, v.words)
	v.unread, v.nearestWord = append(v.unread[:0], v.words...), v.words[simd.Lowest(v.words)]
}

// nextWord takes the nearest word that is unread, if that is within a limit.
func (v *sketchScanner) nextWord(limit float32) (word int, ok bool) {
	word = simd.Lowest(v.unread)
	if v.unread[word] > limit || v.unread[word] == noLimit {
		return 0, false
	}
	v.unread[word] = noLimit
	return word, true
}

// scanWord gives take the rows of a word that lie within a bound, or within some standard deviations of their sketches' error
// from it. The bound may shrink meanwhile.
func (v *sketchScanner) scanWord(word int, deviations float64, bound func() float32, take func(rows []uint32)) {
	const block = sketch.Block
	s := v.s
	for _, cell := range s.view.Base.Cells[word] {
		s.Trace.Sketches += int(cell.End - cell.First)
		for first := cell.First; first < cell.End; {
			from := first / block * block
			end := min(from+sketchesPerBound, cell.End)
			if within, places := bound(), simd.Sequence[:end-first]; within == noLimit {
				s.ids = append(s.ids[:0], places...)
			} else {
				v.query.Allow(deviations, within)
				v.query.Score(v.estimates[:(end+block-1)/block*block-from], cell.Sketches[sketch.Bytes(len(s.point.Codes), int(from)):])
				s.ids = simd.AppendAtMost(s.ids[:0], places, v.estimates[first-from:], within-v.words[word])
			}
			for i := range s.ids {
				s.ids[i] += cell.Origin + first
			}
			if first = end; len(s.ids) > 0 {
				take(s.ids)
			}
		}
	}
}

// deviations returns how far a scan trusts sketches.
func (v *sketchScanner) deviations() float64 {
	if v.s.req.Thorough {
		return thoroughSketchDeviations
	}
	return min(sketchDeviations+v.s.extraDeviations()/2, thoroughSketchDeviations)
}

func (v *sketchScanner) startScan(s *Searcher, src *source) {
	rows := s.view.Base.Rows
	v.prepare(s)
	v.skipped = simd.Sized(v.skipped, bitset.Words(rows))
	clear(v.skipped)
	if src.filter != nil {
		src.filter.Fill(v.skipped)
		v.skipped.Invert(rows)
	}
	src.dead.AddTo(v.skipped)
}

// scan scores the rows that may lie within a bound, and that no earlier call has scored. It leaves them in the searcher's
// rows and scores, and the nearest in its pool.
func (v *sketchScanner) scan(bound func() float32) error {
	s, deviations := v.s, v.deviations()
	s.rows, s.scores = s.rows[:0], s.scores[:0]
	copy(v.unread, v.words)
	for word, ok := v.nextWord(noLimit); ok; word, ok = v.nextWord(noLimit) {
		if err := s.ctx.Err(); err != nil {
			return err
		}
		v.scanWord(word, deviations, bound, func(rows []uint32) { v.take(0, rows) })
	}
	for _, rows := range s.view.Base.Unsketched {
		for first := rows[0]; first < rows[1]; first += chunk {
			if err := s.checkpoint(int(first - rows[0])); err != nil {
				return err
			}
			v.take(first, simd.Sequence[:min(rows[1]-first, chunk)])
		}
	}
	return nil
}

// appendNear appends the rows of one of a tail's cells that may lie within a bound.
func (v *sketchScanner) appendNear(dst []uint32, t *tail.Tail, word int, bound float32) []uint32 {
	s, cell, size := v.s, t.Cells[word], sketch.Bytes(t.Vectors.Width, sketch.Block)
	simd.Prefetch(t.Sketches, size, cell.Blocks)
	s.scores = simd.Sized(s.scores, (len(cell.Blocks)+1)*sketch.Block)
	v.query.Allow(v.deviations(), bound)
	for i, block := range cell.Blocks {
		v.query.Score(s.scores[i*sketch.Block:][:sketch.Block], t.Sketches[int(block)*size:])
	}
	if full := len(cell.Blocks) * sketch.Block; full < len(cell.Rows) {
		v.query.Score(s.scores[full:], cell.Open)
	}
	return simd.AppendAtMost(dst, cell.Rows, s.scores, bound-v.words[word])
}

// take scores the rows at some places after first, but for those that are skipped.
func (v *sketchScanner) take(first uint32, places []uint32) {
	s := v.s
	scored := len(s.rows)
	for _, place := range places {
		if row := first + place; !v.skipped.Has(row) && !s.isAbsent(row) {
			v.skipped.Add(row)
			s.rows = append(s.rows, row)
		}
	}
	if rows := s.rows[scored:]; len(rows) > 0 {
		s.scores = slices.Grow(s.scores, len(rows))[:len(s.rows)]
		s.score(&s.view.Base.Vectors, rows, s.scores[scored:])
		s.pool.Merge(rows, s.scores[scored:])
	}
}
