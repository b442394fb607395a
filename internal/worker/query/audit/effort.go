package audit

import (
	"math"

	"github.com/cairn-search/cairn/index"
)

const (
	// tolerance is how far under its target recall may settle.
	tolerance = 0.01
	// confidence is how many standard errors the mean must be above that, which leaves one chance in a hundred.
	confidence = 2.3
	// headroom is the least that the mean is aimed above the target, as a share of the misses it allows.
	headroom = 0.04
	// maxHeadroom is the most, since the last misses are the dearest. It is within what a ladder measures.
	maxHeadroom = 2.0 / 3
	// badSearches is about what a run of perfect searches can hide, at that confidence.
	badSearches = 2.5
	// fewestToAct is how many audits it takes to move the effort at all.
	fewestToAct = 16
)

// effortFor returns the least effort that a class's audits show to meet the target, or the calibrated one,
// zero, as far as they leave it in doubt.
func effortFor(results []result) float64 {
	var tunable []*result
	queries := map[uint64]bool{}
	for i := range results {
		if r := &results[i]; r.tunable {
			tunable = append(tunable, r)
			queries[r.query] = true
		}
	}
	if len(queries) < fewestToAct {
		return 0
	}
	// A query that is asked again and again is no more evidence than one asked once.
	distinct := float64(len(queries)) / float64(len(tunable))
	last := tunable[len(tunable)-1]
	allowed := 1 - last.target
	margin := func(s summary) float64 {
		return max(confidence*s.standardError()/math.Sqrt(distinct)-tolerance, headroom*allowed)
	}
	aim := func(s summary) float64 { return min(margin(s), maxHeadroom*allowed) }
	// To go below the calibration it takes the whole margin, and must hold even if the next few searches do
	// badly: a short run of good ones has little variance, and proves little. With more neighbours, a bad
	// search is less likely to miss them all.
	badRun := badSearches / math.Sqrt(float64(last.k)) / float64(len(queries))
	proven := func(s summary) float64 { return margin(s) + badRun }
	effort := max(leastEffort(tunable, aim), min(leastEffort(tunable, proven), 0))
	for _, kind := range twoKinds(tunable) {
		effort = max(effort, leastEffort(kind, func(s summary) float64 { return max(aim(s), kindHeadroom*allowed) }))
	}
	return effort
}

const (
	// outlyingHardness is reached by most queries of another kind than the rows, and by few of the same.
	outlyingHardness = 0.9
	// Half of the queries that are like the rows have a hardness of zero, and most of the others are outlying.
	// So these shares show a mix in which each kind has about two fifths or more.
	minPlainShare, minOutlyingShare = 0.2, 0.3
	// kindHeadroom allows for the members of each kind that are taken for the other, and flatter its mean.
	kindHeadroom = 0.2
)

// twoKinds splits the audits if queries like the rows are mixed with outlying ones. Each kind must then meet
// the target by itself, or the easy one would hide that the hard one misses it. It returns nothing for a
// single kind, whose hard half would cost half as much again to lift to the target.
func twoKinds(results []*result) [][]*result {
	var outlying, others []*result
	plain := 0
	for _, r := range results {
		if r.hardness >= outlyingHardness {
			outlying = append(outlying, r)
			continue
		}
		others = append(others, r)
		if r.hardness == 0 {
			plain++
		}
	}
	n := float64(len(results))
	if float64(plain) < minPlainShare*n || float64(len(outlying)) < minOutlyingShare*n {
		return nil
	}
	return [][]*result{outlying, others}
}

// leastEffort returns the effort from which the results' mean recall is aim above their targets, or the
// highest if there is none.
func leastEffort(results []*result, aim func(summary) float64) float64 {
	var spareAbove float64
	for rung := rungs - 1; rung >= 0; rung-- {
		s := summarise(results, func(r **result) float64 { return float64((*r).ladder[rung]) - (*r).target })
		spare := s.mean - aim(s)
		if spare < 0 && rung == rungs-1 {
			return highestEffort
		}
		if spare < 0 {
			// Recall rises ever more slowly with effort, so a straight line between two rungs errs on the safe side.
			return float64(index.LeastEffort+rung) + spare/(spare-spareAbove)
		}
		spareAbove = spare
	}
	return index.LeastEffort
}

// summary is the mean and variance of n values.
type summary struct{ n, mean, variance float64 }

func (s summary) standardError() float64 { return math.Sqrt(s.variance / s.n) }

func summarise[T any](items []T, value func(*T) float64) summary {
	var sum, squares float64
	for i := range items {
		v := value(&items[i])
		sum += v
		squares += v * v
	}
	n := float64(len(items))
	return summary{n: n, mean: sum / n, variance: max(squares/n-sum*sum/n/n, 0)}
}
