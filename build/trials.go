package build

import (
	"math"
	"math/rand/v2"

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
	// trialsOfEachKind puts a kind's recall at k=10 within about 0.01. All of them take a tenth or so of a build.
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
	count, rng := min(trialsOfEachKind, j.data.Nodes/nodesPerTrial), seeded(blendSeed)
	kinds := make([][]trial, 1+len(recipes))
	for _, place := range pick(j.data.Nodes, count, leftOutSeed) {
		node := j.data.NodeAt(uint32(place))
		j.absent.Add(node)
		kinds[0] = append(kinds[0], trial{leftOut: true, node: node, vector: j.newReader().vector(int(node))})
		for i, r := range recipes {
			kinds[1+i] = append(kinds[1+i], trial{vector: j.makeUp(r, rng)})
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

func (j *job) makeUp(r recipe, rng *rand.Rand) []float32 {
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
