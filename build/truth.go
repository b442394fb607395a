package build

import (
	"cmp"
	"math"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/search"
	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/kernels"
)

const (
	// leftOutRows puts a calibrated recall within about 0.005, and takes a tenth or less of a build.
	leftOutRows = 1000
	// nodesPerLeftOut keeps most of a small graph in place.
	nodesPerLeftOut = 8
	// truthBatch queries share each block of truthBlock bytes while it is in the cache.
	truthBatch = 25
	truthBlock = 16 << 10
	// minTruthRows keeps a block of wide rows worth a call.
	minTruthRows = 16
	// truthDepth is how many times deeper than the pilot found necessary the true neighbours are sought.
	truthDepth = 2.5
	// unknownDepth is for a snapshot that does not record what its pilot found. Few encodings need more.
	unknownDepth = pilotDepth / 4
)

// trial is a query to calibrate with, and its true neighbours among the rows in the graph.
type trial struct {
	node        uint32 // of a left-out row
	vector      []float32
	squaredNorm float64
	point       space.Point
	truth       []neighbour
	spread      float64 // see snapshot.Meta; zero if unknown
}

// leaveOut picks the nodes that stay out of the graph for now, and makes queries of them.
func (j *job) leaveOut() (queries []trial) {
	for _, place := range pick(j.data.Nodes, min(leftOutRows, j.data.Nodes/nodesPerLeftOut), leftOutSeed) {
		node := j.data.NodeAt(uint32(place))
		j.absent.Add(node)
		queries = append(queries, trial{node: node, vector: j.newReader().vector(int(node))})
	}
	return queries
}

// findTruth finds the queries' neighbours without the graph.
func (j *job) findTruth(sets ...[]trial) error {
	depth := cmp.Or(j.data.Depth, unknownDepth)
	for _, queries := range sets {
		err := j.ranges(len(queries), truthBatch, func() func(int, int) error {
			t := truthFinder{job: j, depth: depth, reader: j.newReader(), search: j.newTrialSearch()}
			return func(low, high int) error { return t.find(queries[low:high]) }
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// truthFinder scans the walk's vectors, and measures the nearest truly. It is for one goroutine.
type truthFinder struct {
	job    *job
	depth  float64 // see encoding
	reader *reader
	search *trialSearch
	pools  [truthBatch]simd.Pool
}

func (t *truthFinder) find(batch []trial) error {
	encoder, k := &t.job.data.Model.Encoder, slices.Max(calibratedKs)
	var rankable [truthBatch]bool
	for i := range batch {
		q := &batch[i]
		q.squaredNorm = kernels.SquaredNorm(q.vector)
		rankable[i] = encoder.Query(&q.point, q.vector, q.squaredNorm)
		if !rankable[i] {
			encoder.Row(&q.point, q.vector, q.squaredNorm)
		}
		t.pools[i].Reset(int(t.depth / pilotK * truthDepth * float64(k)))
	}
	t.job.scanVectors(batch, t.pools[:])
	for i := range batch {
		q, pool := &batch[i], t.pools[i].Filled()
		if len(pool) > k && pool[k/10].Dist() > 0 { // across a tenfold rank, the logarithm is the exponent
			q.spread = math.Log10(float64(pool[k].Dist() / pool[k/10].Dist()))
		}
		// A depth of pilotDepth means that the pilot found no bottom.
		if t.depth < pilotDepth && rankable[i] && !encoder.WithinQuantisationError(pool) {
			q.truth = t.job.measureTruly(t.reader, q, pool, k)
		}
		if len(q.truth) == k {
			continue
		}
		found, err := t.search.find(q, search.Request{K: k, Exact: true})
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

func (j *job) scanVectors(batch []trial, pools []simd.Pool) {
	d := &j.data
	step := max(minTruthRows, truthBlock/d.Vectors.Stride())
	ids, scores := make([]uint32, step), make([]float32, step)
	var gone []int
	for at := 0; at < d.Rows; at += step {
		n, block := min(step, d.Rows-at), d.Vectors.From(at)
		gone = gone[:0]
		for i := range n {
			ids[i] = uint32(at + i)
			if d.IsGone(ids[i]) {
				gone = append(gone, i)
			}
		}
		for i := range batch {
			block.Score(d.Model.Encoder.Geometry, &batch[i].point, nil, scores[:n])
			for _, place := range gone {
				scores[place] = far
			}
			pools[i].Merge(ids[:n], scores)
		}
	}
}

func (j *job) measureTruly(r *reader, q *trial, pool []simd.Entry, k int) []neighbour {
	list, dist := make([]neighbour, 0, len(pool)), make([]float64, 1)
	for _, e := range pool {
		if !j.absent.Has(j.data.NodeOf(e.ID())) {
			r.Score(j.data.Metric, q.vector, []uint32{e.ID()}, dist)
			list = append(list, neighbour{dist[0], e.ID()})
		}
	}
	return nearest(list, k)
}

const (
	// hardShare of the queries have a smaller spread than the one that is stored. A lower share would end
	// more walks early, and calibration would make up for it with a wider beam for all.
	hardShare = 0.4
	// maxSpread keeps the figure finite.
	maxSpread = 100
)

// hardSpread returns a spread that most queries exceed. Inner products have no origin to measure it from.
func (j *job) hardSpread(queries []trial) float64 {
	if j.data.Model.Encoder.Geometry == kernels.Dot {
		return 0
	}
	var spreads []float64
	for _, q := range queries {
		spreads = append(spreads, q.spread)
	}
	slices.Sort(spreads)
	return min(quantile(spreads, hardShare), maxSpread)
}
