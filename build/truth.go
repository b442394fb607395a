package build

import (
	"math"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/engine/search"
	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/kernels"
)

const (
	leftOutRows = 1000
	// truthBatch queries share each block of rows while it is in the cache.
	truthBatch = 25
	truthBlock = 16 << 10
)

// leftOut is a node that serves as a query, with its true neighbours among the rows in the graph.
type leftOut struct {
	node        uint32
	vector      []float32
	squaredNorm float64
	point       space.Point
	truth       []neighbour
	spread      float64 // see snapshot.Meta; zero if unknown
}

// holdOut picks the nodes that stay out of the graph for now.
func (j *job) holdOut() []int {
	nodes := pick(j.data.Nodes, min(leftOutRows, j.data.Nodes/8), 6)
	j.absent = bitset.New(j.data.Nodes)
	for _, node := range nodes {
		j.absent.Add(uint32(node))
	}
	return nodes
}

// leaveOut makes queries of nodes, and finds their neighbours without the graph. It scans the walk's vectors and
// measures the nearest truly, going several times as deep as the pilot found necessary.
func (j *job) leaveOut(depth float64) ([]leftOut, error) {
	d, nodes := &j.data, j.holdOut()
	j.blankIDs = allocate[uint64](&j.memory, d.Rows)
	queries, k := make([]leftOut, len(nodes)), calibratedKs[len(calibratedKs)-1]
	trusted, keep := depth < pilotDepth, int(depth/pilotK*2.5*float64(k))
	err := j.ranges(len(nodes), truthBatch, func() func(int, int) error {
		r, find, pools := j.newReader(), j.newSearch(), make([]simd.Pool, truthBatch)
		return func(low, high int) error {
			batch, encoded := queries[low:high], make([]bool, high-low)
			for i := range batch {
				q := &batch[i]
				q.node, q.vector = uint32(nodes[low+i]), j.newReader().vector(nodes[low+i])
				q.squaredNorm = kernels.SquaredNorm(q.vector)
				if encoded[i] = d.Model.Encoder.Query(&q.point, q.vector, q.squaredNorm); !encoded[i] {
					d.Model.Encoder.Row(&q.point, q.vector, q.squaredNorm)
				}
				pools[i].Reset(keep)
			}
			j.scanVectors(batch, pools)
			for i := range batch {
				q, pool := &batch[i], pools[i].Filled()
				if len(pool) > k && pool[k/10].Dist() > 0 {
					q.spread = math.Log10(float64(pool[k].Dist() / pool[k/10].Dist()))
				}
				if trusted && encoded[i] && !d.Model.Encoder.WithinQuantisationError(pool) {
					q.truth = j.measureTruly(r, q, pool, k)
				}
				if len(q.truth) == k {
					continue
				}
				found, err := find(q, search.Request{K: k, Exact: true})
				if err != nil {
					return err
				}
				q.truth = q.truth[:0]
				for _, f := range found {
					q.truth = append(q.truth, neighbour{f.Distance, f.Row})
				}
			}
			return nil
		}
	})
	// Inner products have no origin to measure from.
	if err == nil && d.Model.Encoder.Geometry != kernels.Dot {
		d.Spread, d.OODDistance = hardSpread(queries), j.familiar(queries)
	}
	return queries, err
}

func (j *job) scanVectors(batch []leftOut, pools []simd.Pool) {
	d := &j.data
	step := max(16, truthBlock/d.Vectors.Stride())
	ids, scores := make([]uint32, step), make([]float32, step)
	for at := 0; at < d.Rows; at += step {
		n, block := min(step, d.Rows-at), d.Vectors.From(at)
		for i := range n {
			ids[i] = uint32(at + i)
		}
		for i := range batch {
			block.Score(d.Model.Encoder.Geometry, &batch[i].point, nil, scores[:n])
			pools[i].Merge(ids[:n], scores)
		}
	}
}

func (j *job) measureTruly(r *reader, q *leftOut, pool []simd.Entry, k int) []neighbour {
	list, dist := make([]neighbour, 0, len(pool)), make([]float64, 1)
	for _, e := range pool {
		if !j.absent.Has(j.data.NodeOf(e.ID())) {
			r.Score(j.data.Metric, q.vector, []uint32{e.ID()}, dist)
			list = append(list, neighbour{dist[0], e.ID()})
		}
	}
	return nearest(list, k)
}

// hardSpread returns a spread that most queries exceed.
func hardSpread(queries []leftOut) float64 {
	var spreads []float64
	for _, q := range queries {
		spreads = append(spreads, q.spread)
	}
	slices.Sort(spreads)
	return min(spreads[len(spreads)*2/5], 100)
}

// familiar returns a distance to the nearest first word that few queries exceed.
func (j *job) familiar(queries []leftOut) float32 {
	codebook := &j.data.Model.Codebook
	var table, nearest []float32
	for _, q := range queries {
		table = codebook.Table(table, kernels.L2, q.point.Listed)
		nearest = append(nearest, slices.Min(table[:codebook.Sizes[0]]))
	}
	slices.Sort(nearest)
	return nearest[len(nearest)*95/100]
}
