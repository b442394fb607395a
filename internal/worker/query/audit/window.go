package audit

import (
	"math"
	"time"
)

const (
	// windowAge is how long an audit counts. Within a minute of a change in the queries, none from before
	// it is left.
	windowAge = 50 * time.Second
	// longestGap is the most that a pause between two audits ages them, so that the first search after a
	// quiet minute does not throw away all that was learnt.
	longestGap = 5 * time.Second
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
	if n := len(w.results); n > 0 {
		r.active = w.results[n-1].active + min(now.Sub(w.results[n-1].at), longestGap)
	}
	r.at = now
	w.results = append(w.results, r)
	old := max(len(w.results)-mostKept, w.beforeChange())
	for old < len(w.results)-fewestKept && r.active-w.results[old].active > windowAge {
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
