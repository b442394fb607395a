package audit

import (
	"math"
	"slices"
	"time"
)

// account is what a ledger knows of one kind of search.
type account struct {
	// effort is added to that of every search of the kind. It never falls.
	effort float64
	// window is the latest audits at that effort, oldest first, and audited is when the last was made.
	window  []result
	audited time.Time

	searches float64 // how many there were lately
	pending  []sample
}

// result is what one audit found.
type result struct {
	query          uint64 // a hash of the vector
	recall, target float64
	neighbours     int
}

const (
	// windowSize audits put a kind's mean within about 0.005 at k=10, and fewestToJudge can show a plain miss.
	windowSize, fewestToJudge = 256, 16
	// A target is missed if the mean is confidence standard errors under it. That is tested after every audit, so chance
	// must seldom pass it.
	confidence = 3
	// The effort rises by effortStep at a time, up to highestEffort. A kind that needs more than 16 times the calibrated reach
	// is reported as a problem, rather than left to take a worker's whole time.
	effortStep, highestEffort = 0.5, 4
)

// add takes an audit that was made at the account's effort, and raises that if the target is missed.
func (a *account) add(r result, now time.Time) {
	// A query that is asked again and again is no more evidence than one asked once.
	a.window = slices.DeleteFunc(a.window, func(old result) bool { return old.query == r.query })
	a.window = append(slices.Delete(a.window, 0, max(len(a.window)+1-windowSize, 0)), r)
	if a.audited = now; a.effort < highestEffort && summarise(a.window).missed() {
		a.effort, a.window = a.effort+effortStep, nil
	}
}

// summary is the means of some results.
type summary struct {
	n                             int
	recall, target, standardError float64
}

func summarise(results []result) summary {
	if len(results) == 0 {
		return summary{}
	}
	s, n := summary{n: len(results)}, float64(len(results))
	var squares, chance float64
	for _, r := range results {
		s.recall, s.target = s.recall+r.recall/n, s.target+r.target/n
		squares += (r.recall - r.target) * (r.recall - r.target) / n
		chance += r.target * (1 - r.target) / float64(r.neighbours) / n
	}
	// A few results may happen to agree, so their variance is taken to be at least that of independent misses.
	variance := max(squares-(s.recall-s.target)*(s.recall-s.target), chance)
	s.standardError = math.Sqrt(variance / n)
	return s
}

// surplus returns the most that the true mean is likely to be above the target.
func (s summary) surplus() float64 { return s.recall + confidence*s.standardError - s.target }

func (s summary) missed() bool { return s.n >= fewestToJudge && s.surplus() < 0 }
