package audit

import (
	"math"
	"time"

	"github.com/cairn-search/cairn/index"
)

const (
	// windowAge is how long an audit counts. Within a minute of a change in the queries, none from before
	// it is left.
	windowAge = 50 * time.Second
	// fewestKept audits count whatever their age, so that a class with little traffic keeps its effort.
	// More would steady that effort, but would hold it to queries that are no longer asked.
	fewestKept = 32
	// mostKept audits put the mean within a few thousandths, which is enough.
	mostKept = 2048
	// staleAge is when an audit no longer says anything about what users get now.
	staleAge = time.Hour
)

// window is one class's recent audits, oldest first. It has no clock of its own.
type window struct {
	results []result
	// missedSince is when the audits began to show that the target is missed. It is zero while they do not.
	missedSince time.Time
}

func (w *window) add(r result, now time.Time) {
	r.at = now
	w.results = append(w.results, r)
	old := max(len(w.results)-mostKept, w.beforeChange())
	for old < len(w.results)-fewestKept && now.Sub(w.results[old].at) > windowAge {
		old++
	}
	w.results = w.results[old:]

	switch s := summarise(w.results, (*result).surplus); {
	case s.n < fewestToAct || s.mean+confidence*s.standardError() >= -tolerance:
		w.missedSince = time.Time{}
	case w.missedSince.IsZero():
		w.missedSince = now
	}
}

// recent returns the audits that are not stale.
func (w *window) recent(now time.Time) []result {
	results := w.results
	for len(results) > 0 && now.Sub(results[0].at) > staleAge {
		results = results[1:]
	}
	return results
}

const (
	// missedFor is how long a target must be missed to be a problem: longer than raising the effort takes.
	missedFor = time.Minute
	// problemAge ends a problem once nobody makes such searches any more.
	problemAge = 10 * time.Minute
)

func (w *window) staysMissed(now time.Time) bool {
	last := w.results[len(w.results)-1].at
	return !w.missedSince.IsZero() && last.Sub(w.missedSince) >= missedFor && now.Sub(last) < problemAge
}

// changeErrors is how many standard errors apart new and old audits must be to show that the queries have
// changed. The test is made after every audit, so chance must almost never pass it.
const changeErrors = 4

// beforeChange returns how many audits to forget because the newest are plainly of another kind. Where
// audits are few, age alone would take many minutes to do that.
func (w *window) beforeChange() int {
	// The mean over the ladder says how easy a search is, whatever effort it had.
	ease := func(r *result) (sum float64) {
		for _, recall := range r.ladder {
			sum += float64(recall)
		}
		return sum
	}
	for _, newest := range [...]int{fewestToAct, 4 * fewestToAct} {
		if old := len(w.results) - newest; old >= newest {
			before, after := summarise(w.results[:old], ease), summarise(w.results[old:], ease)
			// A few audits may happen to agree closely, so the larger variance is taken for both.
			variance := max(before.variance, after.variance) * (1/before.n + 1/after.n)
			if math.Abs(before.mean-after.mean) > changeErrors*math.Sqrt(variance) {
				return old
			}
		}
	}
	return 0
}

const (
	// tolerance is how far under its target recall may settle.
	tolerance = 0.01
	// confidence is how many standard errors the mean must be above that, which leaves one chance in a hundred.
	confidence = 2.3
	// headroom is the least that the mean is aimed above the target, as a share of the misses it allows.
	headroom = 0.04
	// maxHeadroom is the most, since the last misses are the dearest. It is within what a ladder measures.
	maxHeadroom = 2.0 / 3
	// fewestToAct is how many audits it takes to move the effort at all.
	fewestToAct = 16
	// minKindShare is the share of a class from which its outlying queries, or its others, are a kind that
	// must get the target by itself. Below it they are only the hard or easy end of one kind.
	minKindShare = 0.3
	// kindConfidence is lower than confidence, or chance alone would often split one kind in two.
	kindConfidence = 1.3
)

// effort returns the least effort that the audits show to meet the target, or the calibrated one, zero,
// as far as they leave it in doubt.
func (w *window) effort() float64 {
	var all, outlying, others []*result
	queries := map[uint64]bool{}
	for i := range w.results {
		if r := &w.results[i]; r.tunable {
			all, queries[r.query] = append(all, r), true
			if r.outlying {
				outlying = append(outlying, r)
			} else {
				others = append(others, r)
			}
		}
	}
	// A query that is asked again and again is no more evidence than one asked once.
	n := float64(len(queries))
	if n < fewestToAct {
		return 0
	}
	allowed := 1 - all[len(all)-1].target
	aim := func(s summary) float64 {
		return min(max(confidence*math.Sqrt(s.variance/n)-tolerance, headroom*allowed), maxHeadroom*allowed)
	}
	needed := leastEffort(all, aim)
	// To go below the calibration it must hold even if the next search does badly: a short run of perfect
	// searches has no variance, and proves little. With more neighbours, it is unlikely to miss them all.
	neighbours := math.Sqrt(float64(all[len(all)-1].k))
	proven := leastEffort(all, func(s summary) float64 { return aim(s) + 1/(n*neighbours) })
	effort := max(needed, min(proven, 0))
	for _, kind := range [][]*result{outlying, others} {
		if float64(len(kind)) >= minKindShare*float64(len(all)) {
			effort = max(effort, leastEffort(kind, func(s summary) float64 {
				return min(kindConfidence*s.standardError()-tolerance, maxHeadroom*allowed)
			}))
		}
	}
	return effort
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
