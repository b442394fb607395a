package build

import (
	"math"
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
