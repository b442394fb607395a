package build

import (
	"math"
	"math/rand/v2"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/search"
	"github.com/cairn-search/cairn/kernels"
)

// A left-out row is the easiest query there is: its neighbours are in one place, and link to each other. Users also send
// questions, single words, means of rows and vectors from another model. So a build makes up harder kinds, and the worst
// sets the effort.

// trial is a query to calibrate with, and its true neighbours among the rows in the graph.
type trial struct {
	leftOut bool
	node    uint32 // of a left-out row
	vector  []float32
	truth   []search.Found
	spread  float64 // see snapshot.Meta; zero if unknown
}

const (
	// trialsOfEachKind puts a kind's recall at k=10 within about 0.01.
	trialsOfEachKind = 250
	// nodesPerTrial keeps most of a small graph in place, and its build quick.
	nodesPerTrial = 8
)

// A recipe makes a query of some unrelated rows: their mean, or a mosaic, which takes each coordinate from one of them.
type recipe struct {
	rows   int
	mosaic bool
}

// The neighbours of a mean of two or three rows lie in as many places. Those of a mean of twelve are all about equally
// near. A mosaic lies in directions that no row does.
var recipes = []recipe{{rows: 2}, {rows: 3}, {rows: 12}, {rows: 12, mosaic: true}}

// makeTrials returns the trial queries by kind, with their truth. The first kind is rows, which it leaves out of the graph: hiding
// a linked node leaves a hole, and recall then looks worse than it is.
func (j *job) makeTrials() ([][]trial, error) {
	count, rng := min(trialsOfEachKind, j.data.Nodes/nodesPerTrial), seeded(recipeSeed)
	kinds := make([][]trial, 1+len(recipes))
	for _, place := range pick(j.data.Nodes, count, leftOutSeed) {
		node := j.data.NodeAt(uint32(place))
		j.absent.Add(node)
		kinds[0] = append(kinds[0], trial{leftOut: true, node: node, vector: j.newReader().vector(int(node))})
		for i, r := range recipes {
			kinds[1+i] = append(kinds[1+i], trial{vector: j.makeQuery(r, rng)})
		}
	}
	for _, queries := range kinds {
		if err := j.findTruth(queries); err != nil {
			return nil, err
		}
	}
	j.data.Spread = j.hardSpread(kinds[0])
	return kinds, nil
}

func (j *job) makeQuery(r recipe, rng *rand.Rand) []float32 {
	query, random, reader := make([]float32, j.data.Dim), make([]int, j.data.Dim), j.newReader()
	for d := range random {
		random[d] = rng.IntN(r.rows)
	}
	var row []float32
	for i := range r.rows {
		row = reader.vector(int(j.data.NodeAt(uint32(rng.IntN(j.data.Nodes)))))
		length := 1.0
		if j.data.Metric == kernels.Cosine {
			length = math.Sqrt(kernels.SquaredNorm(row))
		}
		for d, x := range row {
			if !r.mosaic {
				query[d] += float32(1 / float64(r.rows) * float64(x) / length)
			} else if random[d] == i {
				query[d] += float32(float64(x) / length)
			}
		}
	}
	if j.schema.CheckVector(query) != nil { // the rows cancelled out
		copy(query, row)
	}
	return query
}

// findTruth finds the queries' neighbours without the graph, as many as the largest k that each is used for.
func (j *job) findTruth(queries []trial) error {
	return j.eachTrial(len(queries), func(s *trialSearch, i int) error {
		last := len(calibratedKs) - 1
		for i >= len(enoughFor(queries, calibratedKs[last])) {
			last--
		}
		return s.findTruth(&queries[i], calibratedKs[last])
	})
}

// A query's spread is the exponent by which distance grows with rank. It is measured from rank spreadRank/10 to
// spreadRank, so it is the base-10 logarithm of the ratio of those two distances.
const spreadRank = 100

func (s *trialSearch) findTruth(q *trial, k int) error {
	found, err := s.find(q, search.Request{K: k, Thorough: true, LikeRows: q.leftOut})
	if pool := s.Scanned(); len(pool) >= spreadRank && pool[spreadRank/10-1].Dist() > 0 {
		q.spread = math.Log10(float64(pool[spreadRank-1].Dist() / pool[spreadRank/10-1].Dist()))
	}
	if err == nil && s.job.data.Depth >= truthDepth { // the codes rank too badly for even a thorough scan
		found, err = s.find(q, search.Request{K: k, Exact: true})
	}
	q.truth = slices.Clone(found)
	return err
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
	for _, q := range enoughFor(queries, spreadRank) {
		spreads = append(spreads, q.spread)
	}
	slices.Sort(spreads)
	return min(quantile(spreads, hardShare), maxSpread)
}

// quantile returns the value that a share of some sorted values lie below. The share is less than 1.
func quantile[T any](sorted []T, share float64) T { return sorted[int(share*float64(len(sorted)))] }
