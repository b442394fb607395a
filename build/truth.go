package build

import (
	"math"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/search"
	"github.com/cairn-search/cairn/kernels"
)

// findTruth finds the queries' neighbours without the graph, as many as the curves that each serves in need.
func (j *job) findTruth(queries []trial) error {
	return j.eachTrial(len(queries), func(s *trialSearch, i int) error {
		last := len(calibratedKs) - 1
		for i >= len(enoughFor(queries, calibratedKs[last])) {
			last--
		}
		return s.findTruth(&queries[i], calibratedKs[last])
	})
}

// spreadRank is the farther of the two ranks that give a spread. Across a tenfold rank, the logarithm is the exponent.
const spreadRank = 100

func (s *trialSearch) findTruth(q *trial, k int) error {
	found, err := s.find(q, search.Request{K: k, Thorough: true, LikeRows: q.leftOut})
	if pool := s.Scanned(); len(pool) >= spreadRank && pool[spreadRank/10-1].Dist() > 0 {
		q.spread = math.Log10(float64(pool[spreadRank-1].Dist() / pool[spreadRank/10-1].Dist()))
	}
	if err == nil && s.job.data.Depth >= pilotDepth { // the pilot found no bottom to how far the codes err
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
