package build

import (
	"math"
	"math/rand/v2"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/search"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/kernels"
)

var calibratedKs = []int{1, 10, 100}

const (
	// A curve tries reaches from that for lowestRecall on, each reachGrowth times the one before. It ends at enoughRecall,
	// since little beyond could be told from 1 with so few queries, or else at longestReach.
	lowestRecall, enoughRecall = 0.8, 0.997
	reachGrowth, longestReach  = 1.4, 64
)

// calibrate measures what reach each recall takes for the hardest of some kinds of query, through the code that serves.
func (j *job) calibrate(kinds [][]trial) error {
	var curves snapshot.Calibration
	for _, k := range calibratedKs {
		steps, err := j.walkCurve(kinds, k)
		if err != nil {
			return err
		}
		curves = append(curves, snapshot.Curve{K: k, Walk: steps})
	}
	j.data.Calibration = curves
	return nil
}

// enoughFor returns the queries that a curve for k needs. A mean over 100 neighbours varies little, and
// its searches are the dearest, so it gets a third of them.
func enoughFor(queries []trial, k int) []trial {
	const halvingK = 50
	return queries[:len(queries)/(1+k/halvingK)]
}

// trialSearch searches the graph as it stands during the build. It is for one goroutine.
type trialSearch struct {
	search.Searcher
	job  *job
	view search.View
}

func (j *job) newTrialSearch() *trialSearch {
	d := &j.data
	return &trialSearch{job: j, view: search.View{Metric: d.Metric, Base: d, Dead: j.gone, Originals: j.newReader(), Absent: j.absent}}
}

func (s *trialSearch) find(q *trial, req search.Request) ([]search.Found, error) {
	req.Vector, req.SquaredNorm, req.MaxDistance = q.vector, kernels.SquaredNorm(q.vector), math.Inf(1)
	return s.Search(s.job.ctx, &s.view, req)
}

// eachTrial spreads some searches over goroutines.
func (j *job) eachTrial(n int, work func(s *trialSearch, i int) error) error {
	const step = 16
	return j.ranges(n, step, func() func(int, int) error {
		s := j.newTrialSearch()
		return func(low, high int) (err error) {
			for i := low; i < high && err == nil; i++ {
				err = work(s, i)
			}
			return err
		}
	})
}

func (j *job) walkCurve(kinds [][]trial, k int) ([]snapshot.Step, error) {
	var steps []snapshot.Step
	recalls, answers := make([][]float64, len(kinds)), distinctAnswers(kinds, k)
	for i, queries := range kinds {
		recalls[i] = make([]float64, len(enoughFor(queries, k)))
	}
	last := snapshot.Step{Recall: -1}
	for reach, perfect := j.data.LeastReach(lowestRecall), false; reach <= longestReach && last.Recall < enoughRecall && !perfect; reach *= reachGrowth {
		// The request's recall only sets the caution of its re-scoring, which must be no more than any search has.
		req, worst := search.Request{K: k, Reach: reach, Recall: lowestRecall}, 1.0
		perfect = true
		for i, queries := range kinds {
			if err := j.improve(recalls[i], queries, req); err != nil {
				return nil, err
			}
			worst, perfect = min(worst, assured(recalls[i], min(answers, k*len(recalls[i])))), perfect && slices.Min(recalls[i]) == 1
		}
		if worst > last.Recall {
			beam, err := j.usualBeam(kinds[0], req)
			if err != nil {
				return nil, err
			}
			last = snapshot.Step{Reach: reach, Beam: max(beam, k, last.Beam+1), Recall: worst}
			steps = append(steps, last)
		}
	}
	return steps, nil
}

// improve measures the recall of the first queries again, but for those that found everything at a shorter reach.
func (j *job) improve(recalls []float64, queries []trial, req search.Request) error {
	return j.eachTrial(len(recalls), func(s *trialSearch, i int) error {
		if recalls[i] == 1 {
			return nil
		}
		found, err := s.find(&queries[i], req)
		limit := queries[i].truth[req.K-1].Distance
		found = slices.DeleteFunc(found, func(f search.Found) bool { return f.Distance > limit })
		recalls[i] = float64(len(found)) / float64(req.K)
		return err
	})
}

// usualBeam returns the beam that the walks of most left-out rows stay within. It is only for people to read.
func (j *job) usualBeam(leftOut []trial, req search.Request) (int, error) {
	const sample, most = 16, 0.9
	s, beams := j.newTrialSearch(), make([]int, sample)
	for i := range beams {
		if _, err := s.find(&leftOut[i], req); err != nil {
			return 0, err
		}
		beams[i] = s.Trace.Beam
	}
	slices.Sort(beams)
	return quantile(beams, most), nil
}

// distinctAnswers counts the rows that are among some query's nearest k.
func distinctAnswers(kinds [][]trial, k int) int {
	rows := make(map[uint32]bool)
	for _, queries := range kinds {
		for _, q := range enoughFor(queries, k) {
			for _, n := range q.truth[:k] {
				rows[n.Row] = true
			}
		}
	}
	return len(rows)
}

// assured returns the mean of queries' recalls less two standard errors, and less one more miss so that
// no sample proves perfection. Queries that share their answers are no more evidence than those answers.
func assured(recalls []float64, answers int) float64 {
	var sum, squares float64
	for _, r := range recalls {
		sum += r
		squares += r * r
	}
	n := float64(len(recalls))
	mean := sum / n
	variance := max((squares/n-mean*mean)/n, mean*(1-mean)/float64(answers), 0)
	const digits = 1e5 // that a snapshot keeps
	return max(0, math.Floor((mean-2*math.Sqrt(variance)-1/float64(answers))*digits)/digits)
}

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
