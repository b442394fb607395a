package build

import (
	"cmp"
	"math"
	"slices"
	"sync"

	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/kernels"
)

const (
	pilotQueries = 40
	pilotK       = 10
	pilotDepth   = 160
)

// neighbour is a row with its true distance.
type neighbour struct {
	dist float64
	row  uint32
}

// nearest sorts list and keeps its first n.
func nearest(list []neighbour, n int) []neighbour {
	slices.SortFunc(list, func(a, b neighbour) int {
		if a.dist != b.dist {
			return cmp.Compare(a.dist, b.dist)
		}
		return cmp.Compare(a.row, b.row)
	})
	return list[:min(n, len(list))]
}

// pilot is a few rows with their true neighbours among all rows, to judge encoders by. Neighbours
// within a sample would lie farther apart, and flatter every encoder.
type pilot struct {
	job        *job
	queries    [][]float32
	neighbours [][]neighbour
}

func (j *job) newPilot() (*pilot, error) {
	rows := pick(j.data.Rows, pilotQueries, 2)
	p := &pilot{job: j, neighbours: make([][]neighbour, len(rows))}
	for _, row := range rows {
		p.queries = append(p.queries, j.newReader().vector(row))
	}
	var mu sync.Mutex
	limits := slices.Repeat([]float64{math.Inf(1)}, len(rows))
	step := max(16, 1<<15/j.schema.Dim)
	err := j.ranges(j.data.Rows, step, func() func(int, int) error {
		r, dists := j.newReader(), make([]float64, step*len(rows))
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
						list = append(list, neighbour{d, uint32(low + i)})
					}
				}
				if len(list) > 2*pilotDepth {
					list = nearest(list, pilotDepth)
					limits[q] = list[pilotDepth-1].dist
				}
				p.neighbours[q] = list
			}
			return nil
		}
	})
	for q, list := range p.neighbours {
		p.neighbours[q] = nearest(list, pilotDepth)
	}
	return p, err
}

// measure returns how deep in e's order the true nearest rows lie. For a projection it also sets the
// overlap that makes this least.
func (p *pilot) measure(e *space.Encoder) float64 {
	overlaps := []float32{0}
	if e.Projection != nil {
		overlaps = []float32{0, 0.2, 0.4, 0.6, 0.8, 1}
	}
	var point space.Point
	r, vectors, scores := p.job.newReader(), e.Vectors(), make([]float32, pilotDepth)
	vectors.Data = make([]byte, pilotDepth*vectors.Stride())
	totals := make([]int, len(overlaps))
	for q, query := range p.queries {
		list := p.neighbours[q]
		for i, n := range list {
			r.encode(e, &point, int(n.row))
			vectors.Store(i, &point)
		}
		for o, overlap := range overlaps {
			e.Overlap = overlap
			if !e.Query(&point, query, kernels.SquaredNorm(query)) {
				totals[o] += pilotDepth
				continue
			}
			vectors.Score(e.Geometry, &point, nil, scores)
			last := slices.Max(scores[:pilotK])
			totals[o] += pilotK
			for i, n := range list {
				if scores[i] <= last && n.dist > list[pilotK-1].dist {
					totals[o]++
				}
			}
		}
	}
	least := slices.Min(totals)
	e.Overlap = overlaps[slices.Index(totals, least)]
	return float64(least) / float64(len(p.queries))
}
