package search

import (
	"context"
	"math"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/internal/engine/space"
)

// Shortlist is the rows of a snapshot that are nearest to one query by the walk's distance, and pass its
// filter. Some may have been replaced since.
type Shortlist struct {
	rows []uint32
	// limit is a distance that every row left out is beyond.
	limit float32

	point  space.Point
	base   *snapshot.Data
	filter *fields.Selection
	scores []float32 // of rows
}

const (
	// shortlistRows is enough for most projections to hold every row that is worth measuring.
	shortlistRows = 2048
	// sharedBlock is how many bytes of codes each query takes in turn, while they are in the nearest cache.
	sharedBlock = 16 << 10
	// A filter that passes less than one row in this many is quicker scanned by itself.
	rowsPerSharedMatch = 4
)

// Shortlists makes each request's shortlist in one pass over the codes. A lone scan waits for memory, so
// that saves about a quarter of the time. It leaves nil where a shortlist would not help.
func Shortlists(ctx context.Context, base *snapshot.Data, requests []Request) ([]*Shortlist, error) {
	lists := make([]*Shortlist, len(requests))
	var active []*Shortlist
	for i := range requests {
		lists[i] = newShortlist(ctx, base, &requests[i])
		if lists[i] != nil {
			active = append(active, lists[i])
		}
	}
	if len(active) == 0 {
		return lists, nil
	}
	step := min(max(sharedBlock/base.Vectors.Stride(), minSharedRows), chunk)
	var scores [chunk]float32
	var places []uint32
	for first, checked := 0, 0; first < base.Rows; first += step {
		if first >= checked+checkEvery {
			if err := ctx.Err(); err != nil {
				return nil, err
			}
			checked = first
		}
		block, n := base.Vectors.From(first), min(step, base.Rows-first)
		for _, l := range active {
			block.Score(base.Model.Encoder.Geometry, &l.point, nil, scores[:n])
			places = simd.AppendAtMost(places[:0], simd.Sequence[:n], scores[:], l.limit)
			for _, place := range places {
				l.add(uint32(first)+place, scores[place])
			}
		}
	}
	return lists, ctx.Err()
}

// minSharedRows keeps a block of wide rows worth a call.
const minSharedRows = 16

func newShortlist(ctx context.Context, base *snapshot.Data, req *Request) *Shortlist {
	l := &Shortlist{limit: noLimit, base: base}
	if base.Model == nil || depthPerHit*req.K > shortlistRows || !base.Model.Encoder.Query(&l.point, req.Vector, req.SquaredNorm) {
		return nil
	}
	if req.Filter != nil {
		l.filter = base.Fields.Select(req.Filter.Until(ctx))
		if l.filter.Estimate()*rowsPerSharedMatch < base.Rows {
			return nil
		}
	}
	return l
}

// add takes a row that is within the limit. When the list has grown to twice its length, it drops the farther half.
func (l *Shortlist) add(row uint32, score float32) {
	if l.base.IsGone(row) || l.filter != nil && !l.filter.Match(row) {
		return
	}
	l.rows, l.scores = append(l.rows, row), append(l.scores, score)
	if len(l.rows) < 2*shortlistRows {
		return
	}
	// Rows that tie at the cut all go, so the list shrinks even if every row does.
	l.limit = math.Nextafter32(nthLowest(slices.Clone(l.scores), shortlistRows), -noLimit)
	l.rows = simd.AppendAtMost(nil, l.rows, l.scores, l.limit)
	l.scores = slices.DeleteFunc(l.scores, func(score float32) bool { return score > l.limit })
}

// scanThoroughly finds the snapshot's nearest rows among the request's shortlist or, if a row beyond it might
// still be a hit, among all.
func (s *Searcher) scanThoroughly(src *source) error {
	if l := s.req.Shortlist; l != nil {
		if err := s.scanCodes(src, src.qualifying(l.rows)); err != nil {
			return err
		}
		if s.worthMeasuring(s.scanCertainty()) <= float64(l.limit) {
			return nil
		}
		s.best.reset(s.view, s.req.K, s.req.MaxDistance, nil)
		s.gaps = tally{}
	}
	return s.scanCodes(src, s.matching(src))
}
