package build

import (
	"cmp"
	"math"
	"slices"
	"sync"

	"github.com/cairn-search/cairn/internal/engine/search"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/kernels"
)

const (
	// truthQueries is how many rows serve as queries. Each is measured against every row, so more would
	// steady the choice of encoding at the price of a longer scan.
	truthQueries = 40
	// judgedK is the k that encoders are judged at, which is a search's default.
	judgedK = 10
	// truthDepth is how many true neighbours each query keeps. An encoder is tried on those alone, so this
	// is the greatest depth that can be measured.
	truthDepth = 160

	// The scan takes rows in blocks of about truthBlockValues values, which stay in the cache for all the
	// queries, but of at least truthBlockRows, since each block ends by taking a lock.
	truthBlockValues = 1 << 15
	truthBlockRows   = 16
)

// triedOverlaps are the values of space.Encoder.Overlap that a projection is tried with.
var triedOverlaps = []float32{0, 0.2, 0.4, 0.6, 0.8, 1}

// nearest sorts list and keeps its first n.
func nearest(list []search.Found, n int) []search.Found {
	slices.SortFunc(list, func(a, b search.Found) int {
		return cmp.Or(cmp.Compare(a.Distance, b.Distance), cmp.Compare(a.Row, b.Row))
	})
	return list[:min(n, len(list))]
}

// groundTruth is a few rows with their true neighbours among all rows, to judge encoders by. Neighbours
// within a sample would lie farther apart, and flatter every encoder.
type groundTruth struct {
	job        *job
	queries    [][]float32
	neighbours [][]search.Found
}

func (j *job) newGroundTruth() (*groundTruth, error) {
	rows := pick(j.data.Rows, truthQueries, truthSeed)
	p := &groundTruth{job: j, neighbours: make([][]search.Found, len(rows))}
	for _, row := range rows {
		p.queries = append(p.queries, j.newReader().vector(row))
	}
	var mu sync.Mutex
	// A row beyond a query's limit cannot be among its truthDepth nearest.
	limits := slices.Repeat([]float64{math.Inf(1)}, len(rows))
	step := max(truthBlockRows, truthBlockValues/j.schema.Dim)
	err := j.ranges(j.data.Rows, step, func() func(int, int) error {
		r := j.newReader()
		dists := make([]float64, step*len(rows))
		var block []float32
		return func(low, high int) error {
			block = block[:0]
			for row := low; row < high; row++ {
				block = append(block, r.vector(row)...)
			}
			for q, query := range p.queries {
				kernels.Exact(j.data.Metric, query, block, nil, dists[q*step:][:high-low])
			}
			mu.Lock()
			defer mu.Unlock()
			for q, list := range p.neighbours {
				for i, d := range dists[q*step:][:high-low] {
					if d <= limits[q] && low+i != rows[q] {
						list = append(list, search.Found{Distance: d, Row: uint32(low + i)})
					}
				}
				// Letting a list double before it is cut back keeps the sorts few.
				if len(list) > 2*truthDepth {
					list = nearest(list, truthDepth)
					limits[q] = list[truthDepth-1].Distance
				}
				p.neighbours[q] = list
			}
			return nil
		}
	})
	for q, list := range p.neighbours {
		p.neighbours[q] = nearest(list, truthDepth)
	}
	return p, err
}

// depthOf returns how deep in e's order the true nearest rows lie, on average. For a projection it also sets the
// overlap that makes this least.
func (p *groundTruth) depthOf(e *space.Encoder) float64 {
	overlaps := []float32{0}
	if e.Projection != nil {
		overlaps = triedOverlaps
	}
	var point space.Point
	r := p.job.newReader()
	scores := make([]float32, truthDepth)
	vectors := e.Vectors()
	vectors.Data = make([]byte, truthDepth*vectors.Stride())
	totals := make([]int, len(overlaps))
	for q, query := range p.queries {
		list := p.neighbours[q]
		for i, n := range list {
			vectors.Store(i, r.encode(e, int(n.Row)))
		}
		for o, overlap := range overlaps {
			e.Overlap = overlap
			if !e.Query(&point, query, kernels.SquaredNorm(query)) {
				totals[o] += truthDepth
				continue
			}
			vectors.Score(e.Geometry, &point, nil, scores)
			// The depth is the true nearest, and every truly farther row that e puts before one of them.
			worst := slices.Max(scores[:judgedK])
			totals[o] += judgedK
			for i, n := range list {
				if scores[i] <= worst && n.Distance > list[judgedK-1].Distance {
					totals[o]++
				}
			}
		}
	}
	least := slices.Min(totals)
	e.Overlap = overlaps[slices.Index(totals, least)]
	return float64(least) / float64(len(p.queries))
}
