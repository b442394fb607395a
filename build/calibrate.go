package build

import (
	"math"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/search"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
)

var calibratedKs = []int{1, 10, 100}

// sweep says how to widen the beam along a curve.
type sweep struct {
	// growth is the ratio of one beam to the one before.
	growth float64
	// The curve ends at enoughRecall, or at a beam of widest.
	enoughRecall float64
	widest       int
	// recall sums up the queries' recalls, which have this many distinct answers.
	recall func(recalls []float64, answers int) float64
}

// leftOutSweep is fine, since these beams decide the speed of most searches. Little beyond its last
// recall could be told from 1 with so few queries.
var leftOutSweep = sweep{growth: 4.0 / 3, enoughRecall: 0.997, widest: 4096, recall: assured}

// nodesPerBeam ends a curve at a beam of this share of the nodes, past which a scan is quicker.
const nodesPerBeam = 8

// calibrate measures what effort each recall takes, through the code that serves. The left-out rows were
// never in the graph: hiding a linked node leaves a hole, and recall then looks worse than it is.
//
// Hard is the blends' calibration if that is known already. Otherwise they must have their truth.
func (j *job) calibrate(leftOut, blends []trial, hard snapshot.Calibration) error {
	// The ramps decide which walks get more seeds, so they come first.
	outliers, err := j.findRamps(leftOut, blends)
	if err != nil {
		return err
	}
	j.data.Outliers = outliers
	var curves snapshot.Calibration
	for _, k := range calibratedKs {
		curve := snapshot.Curve{K: k}
		if curve.Walk, err = j.walkCurve(enoughFor(leftOut, k), k, leftOutSweep); err != nil {
			return err
		}
		curves = append(curves, curve)
	}
	if hard == nil {
		if hard, err = j.calibrateOutliers(blends); err != nil {
			return err
		}
	}
	j.data.Calibration, outliers.Calibration = curves, hard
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
	req.Vector, req.SquaredNorm, req.MaxDistance = q.vector, q.squaredNorm, math.Inf(1)
	return s.Search(s.job.ctx, &s.view, req)
}

// trialStep is how many queries a goroutine takes at a time.
const trialStep = 16

func (j *job) walkCurve(queries []trial, k int, how sweep) ([]snapshot.Step, error) {
	var steps []snapshot.Step
	recalls, answers := make([]float64, len(queries)), distinctAnswers(queries, k)
	for beam := k; beam == k || beam <= min(how.widest, j.data.Nodes/nodesPerBeam); beam = max(beam+2, int(float64(beam)*how.growth)) {
		err := j.ranges(len(queries), trialStep, func() func(int, int) error {
			s := j.newTrialSearch()
			return func(low, high int) error {
				for i := low; i < high; i++ {
					if recalls[i] == 1 {
						continue // a wider beam would find them all again
					}
					found, err := s.find(&queries[i], search.Request{K: k, Beam: beam})
					if err != nil {
						return err
					}
					limit := queries[i].truth[k-1].dist
					found = slices.DeleteFunc(found, func(f search.Found) bool { return f.Distance > limit })
					recalls[i] = float64(len(found)) / float64(k)
				}
				return nil
			}
		})
		if err != nil {
			return nil, err
		}
		recall := how.recall(recalls, answers)
		if len(steps) == 0 || recall > steps[len(steps)-1].Recall {
			steps = append(steps, snapshot.Step{Beam: beam, Recall: recall})
		}
		if recall >= how.enoughRecall || slices.Min(recalls) == 1 {
			break
		}
	}
	return steps, nil
}

// distinctAnswers counts the rows that are among some query's nearest k.
func distinctAnswers(queries []trial, k int) int {
	rows := make(map[uint32]bool)
	for _, q := range queries {
		for _, n := range q.truth[:k] {
			rows[n.row] = true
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
	return stored(mean - 2*math.Sqrt(variance) - 1/float64(answers))
}

// stored rounds a recall down to the five digits that a snapshot keeps.
func stored(recall float64) float64 { return max(0, math.Floor(recall*1e5)/1e5) }
