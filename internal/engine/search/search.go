// Package search answers one query from a snapshot and its tail. It chooses between walking the graph,
// probing lists and scanning, and ranks what they find by true distance.
package search

import (
	"context"
	"math"
	"math/rand/v2"

	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/engine/graph"
	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/internal/engine/tail"
	"github.com/cairn-search/cairn/kernels"
)

// View is the rows to search. It must not change during a search.
type View struct {
	Metric kernels.Metric
	Base   *snapshot.Data // never nil, though it may be empty
	// Originals are the base's. A build has its own, since it keeps no copy in the base.
	Originals space.Exact
	Dead      bitset.Set // replaced rows of the base; nil if there are none
	Replaced  int
	Tail      *tail.Tail
	// Absent is nodes that a build has not linked in yet. They and their twins are never found.
	Absent bitset.Set
}

// Request is a checked query, with its defaults filled in.
type Request struct {
	Vector      []float32
	SquaredNorm float64
	K           int
	Recall      float64
	Beam        int
	Exact       bool
	Filter      *fields.Filter
	MaxDistance float64
	Expand      int
	RandomSeeds bool
}

// Searcher holds the memory that a search needs, to reuse it. It is for one goroutine.
type Searcher struct {
	view *View
	req  Request
	ctx  context.Context

	point   space.Point
	table   []float32
	ranker  rvq.Ranker
	walker  graph.Walker
	random  rand.PCG
	best    best
	gaps    gaps
	caution float64 // multiplies a calibrated beam or probe

	pool, near simd.Pool
	candidates []simd.Entry
	rows, ids  []uint32
	scores     []float32
	whole      []int16 // the query, if it is bytes
	sums       [chunk]float32
	exact      [chunk]float64
}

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

func (src *source) admits(row uint32) bool {
	return (src.dead == nil || !src.dead.Has(row)) && (src.filter == nil || src.filter.Match(row))
}

// whole reports whether every row qualifies.
func (src *source) whole() bool { return src.live == src.len && src.filter == nil }

// matches estimates how many rows qualify.
func (src *source) matches() int {
	if src.filter == nil || src.live == 0 {
		return src.live
	}
	return (src.filter.Estimate()*src.live + src.len - 1) / src.len
}

// Search returns the nearest rows, in order. They last until the next search.
func (s *Searcher) Search(ctx context.Context, view *View, req Request) ([]Found, error) {
	s.ctx, s.view, s.req, s.gaps, s.caution = ctx, view, req, gaps{}, 1
	s.best.reset(view, req.K, req.MaxDistance)
	err := s.run()
	s.ctx, s.req = nil, Request{}
	if err != nil {
		return nil, err
	}
	return s.best.sorted(), nil
}

func (s *Searcher) run() error {
	base, recent := s.sources()
	model := s.view.Base.Model
	if s.req.Exact || model == nil || s.beamFor(s.req.K) == 0 ||
		!model.Encoder.Query(&s.point, s.req.Vector, s.req.SquaredNorm) {
		if err := s.scanExactly(&base); err != nil {
			return err
		}
		return s.scanExactly(&recent)
	}
	s.table = model.Codebook.Table(s.table, model.Encoder.Geometry, s.point.Listed)
	s.judgeQuery()
	matches := base.matches()
	// Where the snapshot has lost rows, the tail may hold the nearest. Knowing that spares the walk from
	// going deep for rows that would not be hits, and the tail from following it there.
	var near []simd.Entry
	nearRank := 0
	if inTail := recent.matches(); !base.whole() && inTail >= probeFrom {
		nearRank = s.expectedRank(matches + inTail)
		if near = s.nearestInTail(&recent, nearRank); near != nil {
			matches += inTail
		}
	}
	rank, err := s.searchBase(&base, matches, near)
	if err != nil || recent.live == 0 {
		return err
	}
	if near != nil && rank > 0 && rank <= nearRank+nearRank/4 {
		s.rescore(&recent, near, s.beamFor(s.req.K))
	} else if err := s.searchTail(&recent, rank); err != nil {
		return err
	}
	s.rows = append(s.rows[:0], s.view.Tail.Misfits...)
	return s.scoreExactly(&recent, s.qualifying(&recent, s.rows))
}

// expectedRank returns the rank, among all the snapshot's rows, that the nearest k of some evenly spread
// matches reach down to.
func (s *Searcher) expectedRank(matches int) int {
	return max(s.req.K, (s.req.K*s.view.Base.Rows+matches/2)/matches)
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
	if o.Kind == space.Uint8 && s.view.Metric != kernels.Cosine {
		if s.whole = simd.Sized(s.whole, len(s.req.Vector)); simd.Whole(s.whole, s.req.Vector) {
			return o.Data
		}
	}
	return nil
}

// beamFor returns the beam that finds the nearest rank rows as well as the request asks, or 0 if none does.
func (s *Searcher) beamFor(rank int) int {
	if s.req.Beam > 0 {
		return (min(max(s.req.Beam, s.req.K), simd.MaxRows)*rank + s.req.K - 1) / s.req.K
	}
	return int(float64(s.view.Base.Calibration.Beam(rank, s.req.Recall)) * s.caution)
}

// maxCaution bounds how much wider the beam gets for a query unlike the rows.
const maxCaution = 32

// judgeQuery widens the beam for a query that lies farther out than most that calibration tried. From
// there many rows are about equally near, and the walk needs more room to tell them apart.
func (s *Searcher) judgeQuery() {
	base := s.view.Base
	if base.OODDistance <= 0 {
		return
	}
	nearest := float32(math.Inf(1))
	for _, d := range s.table[:base.Model.Codebook.Sizes[0]] {
		if d <= base.OODDistance {
			return
		}
		nearest = min(nearest, d)
	}
	s.caution = min(math.Pow(float64(nearest/base.OODDistance), 5), maxCaution)
}

func (s *Searcher) encoder() *space.Encoder { return &s.view.Base.Model.Encoder }
