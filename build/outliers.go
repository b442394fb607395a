package build

import (
	"cmp"
	"math"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/search"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/kernels"
)

// A left-out row is the easiest query there is: its own neighbours are in the graph, and link to each other.
// Users send questions, single words, chunks of new documents and means of several rows, which fall between
// the rows, with neighbours in several directions. Blends of unrelated rows stand for those.
var blendSizes = [...]int{3, 12}

// blendsOfEachSize puts their recall within about 0.02, which is enough: audits refine it.
const blendsOfEachSize = 125

// blendRows makes queries that are the means of rows, with the sizes in turn.
func (j *job) blendRows() []trial {
	rng, r := seeded(blendSeed), j.newReader()
	blends := make([]trial, len(blendSizes)*min(blendsOfEachSize, j.data.Nodes/nodesPerLeftOut/len(blendSizes)))
	for i := range blends {
		mean, size := make([]float32, j.data.Dim), blendSizes[i%len(blendSizes)]
		var row []float32
		for range size {
			row = r.vector(int(j.data.NodeAt(uint32(rng.IntN(j.data.Nodes)))))
			weight := 1 / float64(size)
			if j.data.Metric == kernels.Cosine {
				weight /= math.Sqrt(kernels.SquaredNorm(row))
			}
			for d, x := range row {
				mean[d] += float32(weight * float64(x))
			}
		}
		if j.schema.CheckVector(mean) != nil { // the rows cancelled out
			copy(mean, row)
		}
		blends[i].vector, blends[i].squaredNorm = mean, kernels.SquaredNorm(mean)
	}
	return blends
}

// Where the ramps of hardness lie, as the shares of left-out rows and of blends that are below their ends.
const (
	// By the tenth nearest, half of the rows count as somewhat hard, so that queries between the two kinds do.
	tenthFromShare = 0.5
	// The nearest varies far more among rows, so it only counts where few of them reach.
	firstFromShare = 0.9
	// Most blends must get the whole of the beam that was measured for them.
	toShare = 0.25
)

// minRamp is the least ratio of a ramp's ends, which keeps hardness from jumping.
const minRamp = 1.1

// findRamps returns outliers with the ranges of remoteness over which queries get harder.
func (j *job) findRamps(leftOut, blends []trial) (*snapshot.Outliers, error) {
	rowsFirst, rowsTenth, rowsErr := j.remoteness(leftOut)
	blendsFirst, blendsTenth, blendsErr := j.remoteness(blends)
	if err := cmp.Or(rowsErr, blendsErr); err != nil {
		return nil, err
	}
	// Where blends are no more remote than rows, the ramp of the tenth moves down: rows are then taken for
	// hard, which is slow but safe. That of the first moves up, since it is only there to add to the other.
	o := new(snapshot.Outliers)
	if to := quantile(blendsTenth, toShare); to > 0 {
		o.Tenth = snapshot.Ramp{From: to / minRamp, To: to}
		if from := quantile(rowsTenth, tenthFromShare); from > 0 {
			o.Tenth.From = min(o.Tenth.From, from)
		}
	}
	if from := quantile(rowsFirst, firstFromShare); from > 0 {
		o.First = snapshot.Ramp{From: from, To: max(quantile(blendsFirst, toShare), minRamp*from)}
	}
	return o, nil
}

// remoteness returns what the narrowest walks measure of some queries, in ascending order.
func (j *job) remoteness(queries []trial) (first, tenth []float64, err error) {
	const k = 10
	s := j.newTrialSearch()
	for i := range queries {
		if _, err := s.find(&queries[i], search.Request{K: k, Beam: k}); err != nil {
			return nil, nil, err
		}
		first = append(first, s.Trace.Remoteness.First)
		tenth = append(tenth, s.Trace.Remoteness.Tenth)
	}
	slices.Sort(first)
	slices.Sort(tenth)
	return first, tenth, nil
}

// blendSweep is coarse and short, since wide beams are dear. Being the worse of two small samples is its
// margin, so it takes each one's plain mean, less one miss.
var blendSweep = sweep{growth: 2, enoughRecall: 0.98, widest: 2048, recall: func(recalls []float64, answers int) float64 {
	sums := make([]float64, len(blendSizes))
	for i, recall := range recalls {
		sums[i%len(sums)] += recall
	}
	return stored(min(slices.Min(sums)/float64(len(recalls)/len(sums)), 1) - 1/float64(answers))
}}

// calibrateOutliers measures the beam that blends take.
func (j *job) calibrateOutliers(blends []trial) (curves snapshot.Calibration, err error) {
	for _, k := range calibratedKs {
		curve := snapshot.Curve{K: k}
		if curve.Walk, err = j.walkCurve(enoughFor(blends, k), k, blendSweep); err != nil {
			return nil, err
		}
		curves = append(curves, curve)
	}
	return curves, nil
}

// quantile returns the value that a share of some sorted values lie below. The share is less than 1.
func quantile(sorted []float64, share float64) float64 {
	return sorted[int(share*float64(len(sorted)))]
}
