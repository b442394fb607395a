// Package search answers one query from a snapshot and its tail. It chooses between walking the graph,
// probing lists and scanning, and ranks what they find by true distance.
package search

import (
	"cmp"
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

// View is the rows to search. It never changes.
type View struct {
	Metric kernels.Metric
	Base   *snapshot.Data // never nil, though it may be empty
	// Dead is the rows of the base that are gone, and the Replaced that the tail has replaced since.
	Dead     bitset.Paged
	Replaced int
	Tail     *tail.Tail
	// Filters belongs to Base. Only a search with a filter needs it.
	Filters *FilterCache

	// Originals is set by a build, whose base stores no rows. Its rows have no ids either.
	Originals space.Exact
	// Absent is nodes that a build has not linked in yet. They and their duplicates are never found.
	Absent bitset.Set
}

// Request is a checked query, with its defaults filled in. Package index documents the fields.
type Request struct {
	Vector      []float32
	SquaredNorm float64
	K           int
	Recall      float64
	Effort      float64
	Beam        int
	Exact       bool
	Filter      *fields.Filter
	MaxDistance float64
	Expand      int
	RandomSeeds bool
	Tune        func(vector []float32, shape Shape) (effort float64)

	// Reach, if set, is used in place of the calibration's. A build measures that by it.
	Reach float64

	// Floor leaves out the rows up to one. It needs Exact, since a walk would stop short of those after it.
	Floor *Floor

	// Thorough asks for a scan of the codes that in practice misses nothing.
	Thorough bool
	// LikeRows tells a thorough scan that the vector is no mean of rows, so that it need not look for their outliers.
	LikeRows bool
}

// Trace says how a search went.
type Trace struct {
	// Approximate is set if a walk or a probe passed over rows that qualify.
	Approximate bool
	// Beam is how many of the best candidates the walk ended with expanded, or zero without a walk.
	Beam int
	// Distances counts the rows whose codes were scored, and Sketches those whose sketches were.
	Distances, Sketches int
	// Effort is the request's, with what its Tune added.
	Effort float64
}

// Searcher holds the memory that a search needs, to reuse it. It is for one goroutine.
type Searcher struct {
	// Trace describes the last search.
	Trace Trace

	view *View
	req  Request
	ctx  context.Context

	point    space.Point
	table    []float32
	ranker   rvq.Ranker
	walker   graph.Walker
	prober   prober
	sketches sketchScanner
	random   rand.PCG
	best     best
	gaps     runningStats // a gap is a row's true distance minus the walk's estimate of it
	// rescored is that estimate for the last row that was measured, and lastHit is how many it took to find the last hit.
	rescored float32
	lastHit  int
	probed   tailProbe
	fetch    fetch
	seeding  seeding
	// walking says that the walker holds this search's walk, and productScale is what its reach is a share of under Dot.
	walking      bool
	productScale float64
	lastReach    struct {
		rank  int
		reach float64
	}

	pool, tailPool simd.Pool
	candidates     []simd.Entry
	rows, ids      []uint32
	scores         []float32
	whole          []int16    // the query, if it is bytes and may be measured in integers
	taken          bitset.Set // the rows of the tail that a probe has returned
	local          [chunk]uint32
	sums           [chunk]float32
	exact          [chunk]float64
}

// Search returns the nearest rows, in order. They last until the next search.
func (s *Searcher) Search(ctx context.Context, view *View, req Request) ([]Found, error) {
	s.ctx, s.view, s.req = ctx, view, req
	s.Trace, s.gaps, s.probed, s.seeding = Trace{}, runningStats{}, tailProbe{}, seeding{}
	s.walking, s.lastReach.rank, s.rescored, s.lastHit, s.sketches.s = false, 0, 0, 0, nil
	s.pool.Reset(0)
	s.best.reset(view, req.K, req.MaxDistance, req.Floor)
	s.req.Filter = req.Filter.Until(ctx)
	err := s.run()
	s.tune(Shape{})
	if s.Trace.Effort = s.req.Effort; s.walking {
		s.Trace.Distances += len(s.walker.Distances())
	}
	if s.req.Filter != req.Filter {
		err = cmp.Or(err, ctx.Err())
	}
	err = cmp.Or(view.Base.Damage(), err)
	s.ctx, s.view, s.req = nil, nil, Request{}
	defer func() { s.best.view = nil }() // so that an idle searcher keeps no old tail alive
	if err != nil {
		return nil, err
	}
	return s.best.sorted(), nil
}

// Scanned returns the rows that the last search's last scan found nearest by their codes.
func (s *Searcher) Scanned() []simd.Entry { return s.pool.Filled() }

func (s *Searcher) run() error {
	base, recent := s.view.sources(s.req.Filter)
	s.asBytes()
	model := s.view.Base.Model
	if s.req.Exact || model == nil || s.byReach() && !s.req.Thorough && math.IsInf(s.reachFor(s.req.K), 1) ||
		!model.Encoder.Query(&s.point, s.req.Vector, s.req.SquaredNorm) {
		if err := s.scanExactly(&base); err != nil {
			return err
		}
		return s.scanExactly(&recent)
	}
	s.table = model.Codebook.Table(s.table, model.Encoder.Geometry, s.point.Listed)
	rank, err := s.searchBase(&base, &recent)
	if err == nil {
		err = s.measureMisranked(&base, s.view.Base.ClippedRows, s.view.Base.Outlying)
	}
	if err != nil || recent.live == 0 {
		return err
	}
	if err := s.searchTail(&base, &recent, rank); err != nil {
		return err
	}
	return s.measureMisranked(&recent, s.view.Tail.HighErrorRows, func() []uint32 { return s.view.Tail.Outlying })
}

// score measures the walk's distance to some rows.
func (s *Searcher) score(vectors *space.Vectors, rows []uint32, out []float32) {
	vectors.Score(s.encoder().Geometry, &s.point, rows, out)
	s.Trace.Distances += len(out)
}

func (s *Searcher) encoder() *space.Encoder { return &s.view.Base.Model.Encoder }
