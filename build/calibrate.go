package build

import (
	"math"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/search"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
)

var calibratedKs = []int{1, 10, 100}

const (
	// enoughRecall ends a curve. Little beyond it could be told from 1 with so few queries.
	enoughRecall = 0.997
	widestBeam   = 4096
)

// calibrate measures what effort each recall takes, through the code that serves. The queries are rows
// that the graph has never held: hiding a linked node leaves a hole, and recall then looks worse than it is.
func (j *job) calibrate(queries []leftOut) error {
	ranks, err := j.rankKeys(queries)
	if err != nil {
		return err
	}
	var curves snapshot.Calibration
	for _, k := range calibratedKs {
		curve := snapshot.Curve{K: k, Probe: probeCurve(ranks, k, distinctAnswers(queries, k))}
		// A mean over 100 neighbours varies little, and its searches are the dearest.
		if curve.Walk, err = j.walkCurve(queries[:len(queries)/(1+k/50)], k); err != nil {
			return err
		}
		curves = append(curves, curve)
	}
	j.data.Calibration = curves
	return nil
}

// newSearch returns a function that searches the graph for a left-out row. It is for one goroutine.
func (j *job) newSearch() func(q *leftOut, req search.Request) ([]search.Found, error) {
	// Ties need ids, and here any order of them will do.
	base := j.data
	base.IDs.Slots = j.blankIDs
	view, s := &search.View{Metric: base.Metric, Base: &base, Originals: j.newReader(), Absent: j.absent}, new(search.Searcher)
	return func(q *leftOut, req search.Request) ([]search.Found, error) {
		req.Vector, req.SquaredNorm, req.MaxDistance = q.vector, q.squaredNorm, math.Inf(1)
		return s.Search(j.ctx, view, req)
	}
}

func (j *job) walkCurve(queries []leftOut, k int) ([]snapshot.Step, error) {
	var steps []snapshot.Step
	recalls, answers := make([]float64, len(queries)), distinctAnswers(queries, k)
	// Past an eighth of the nodes, a scan is quicker.
	for beam := k; beam == k || beam <= min(widestBeam, j.data.Nodes/8); beam = max(beam+2, beam*4/3) {
		err := j.ranges(len(queries), 16, func() func(int, int) error {
			find := j.newSearch()
			return func(low, high int) error {
				for i := low; i < high; i++ {
					if recalls[i] == 1 {
						continue // a wider beam would find them all again
					}
					found, err := find(&queries[i], search.Request{K: k, Beam: beam})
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
		recall := assured(recalls, answers)
		if len(steps) == 0 || recall > steps[len(steps)-1].Recall {
			steps = append(steps, snapshot.Step{Beam: beam, Recall: recall})
		}
		if recall >= enoughRecall || slices.Min(recalls) == 1 {
			break
		}
	}
	return steps, nil
}

// distinctAnswers counts the rows that are among some query's nearest k.
func distinctAnswers(queries []leftOut, k int) int {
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
		sum, squares = sum+r, squares+r*r
	}
	n := float64(len(recalls))
	mean := sum / n
	variance := max((squares/n-mean*mean)/n, mean*(1-mean)/float64(answers), 0)
	return max(0, math.Floor((mean-2*math.Sqrt(variance)-1/float64(answers))*1e5)/1e5)
}

// keyRank is how far down the inverted lists a true neighbour lies, in the terms of a snapshot.Probe.
type keyRank struct{ cell, sample int }

func (j *job) rankKeys(queries []leftOut) ([][]keyRank, error) {
	d := &j.data
	codebook, ranks := &d.Model.Codebook, make([][]keyRank, len(queries))
	return ranks, j.each(len(queries), 16, func() func(int) {
		var table, cells, sample []float32
		return func(i int) {
			table = codebook.Table(table, d.Model.Encoder.Geometry, queries[i].point.Listed)
			cells = append(cells[:0], table[:codebook.Sizes[0]]...)
			sample = sample[:0]
			for word := range d.Sample {
				sample = d.Sample[word].AppendScores(sample, codebook, table)
			}
			slices.Sort(cells)
			slices.Sort(sample)
			for _, n := range queries[i].truth {
				key, score := d.Lists.KeyOf(d.NodeOf(n.row))
				for stage := range codebook.Sizes {
					score += table[codebook.Start(stage)+int(key.Word(stage))]
				}
				// Equal words may be probed in any order, so this one is taken to be the last.
				cell, _ := slices.BinarySearch(cells, math.Nextafter32(table[key.Word(0)], math.MaxFloat32))
				below, _ := slices.BinarySearch(sample, score)
				ranks[i] = append(ranks[i], keyRank{cell, below})
			}
		}
	})
}

func probeCurve(ranks [][]keyRank, k, answers int) (probes []snapshot.Probe) {
	var cells, samples []int
	for _, neighbours := range ranks {
		for _, r := range neighbours[:k] {
			cells, samples = append(cells, r.cell), append(samples, r.sample)
		}
	}
	slices.Sort(cells)
	slices.Sort(samples)
	recalls := make([]float64, len(ranks))
	for miss := 0.3; miss > 0.001; miss *= 0.75 {
		// A cell costs less than the rows that a rank lets through, so it gets less of the misses.
		p := snapshot.Probe{Cells: max(1, cells[int((1-miss/3)*float64(len(cells)))]), Rank: samples[int((1-miss)*float64(len(samples)))]}
		for i, neighbours := range ranks {
			held := 0
			for _, r := range neighbours[:k] {
				if r.cell <= p.Cells && r.sample <= p.Rank {
					held++
				}
			}
			recalls[i] = float64(held) / float64(k)
		}
		if p.Recall = assured(recalls, answers); len(probes) == 0 || p.Recall > probes[len(probes)-1].Recall {
			probes = append(probes, p)
		}
	}
	return probes
}
