//go:build chaos

package chaos

import (
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

// A tally has the faults that have healed, by the name of their kind.
type tally struct {
	lock      sync.Mutex
	healed    map[string][]time.Duration
	elections map[string]int
}

func newTally() *tally {
	return &tally{healed: map[string][]time.Duration{}, elections: map[string]int{}}
}

func (t *tally) add(kind string, took time.Duration, elections int) {
	t.lock.Lock()
	defer t.lock.Unlock()
	t.healed[kind] = append(t.healed[kind], took)
	t.elections[kind] += elections
}

// merge adds a tally that is complete.
func (t *tally) merge(other *tally) {
	for kind, times := range other.healed {
		t.healed[kind] = append(t.healed[kind], times...)
		t.elections[kind] += other.elections[kind]
	}
}

func (t *tally) total() (n int) {
	t.lock.Lock()
	defer t.lock.Unlock()
	for _, times := range t.healed {
		n += len(times)
	}
	return n
}

// missing returns the kinds that have yet to happen.
func (t *tally) missing() (list []*kind) {
	t.lock.Lock()
	defer t.lock.Unlock()
	for i, k := range kinds {
		if len(t.healed[k.name]) == 0 {
			list = append(list, &kinds[i])
		}
	}
	return list
}

func (t *tally) table() string {
	const row = "%8v %-36s %9v %7v %8v\n"
	seconds := func(d time.Duration) string { return fmt.Sprintf("%.1f", d.Seconds()) }
	text := "Seconds from a fault's end until a new write to each partition was searchable, with any wait for other faults:\n"
	text += fmt.Sprintf(row, t.total(), "faults", "elections", "median", "longest")
	for _, k := range kinds {
		if times := slices.Sorted(slices.Values(t.healed[k.name])); len(times) > 0 {
			text += fmt.Sprintf(row, len(times), "  "+k.name, t.elections[k.name], seconds(times[len(times)/2]), seconds(times[len(times)-1]))
		}
	}
	return text
}

// A deed is a kind of write that the report counts.
type deed int

const (
	putVector deed = iota
	putBare
	patchFields
	patchVector
	patchShared
	deleteByID
	deleteByFilter
	renewListed
)

var deeds = [...]string{
	putVector: "puts with a vector", putBare: "puts without one", patchFields: "patches of fields", patchVector: "patches with a vector",
	patchShared: "patches of rows that two writers share", deleteByID: "deletes by id", deleteByFilter: "conditional deletes, by filter",
	renewListed: "renewals of rows that a delete by filter had listed",
}

func (u *user) did(d deed, n int) {
	if _, python := u.client.(*pythonClient); python {
		u.done[d].python.Add(int64(n))
	} else {
		u.done[d].golang.Add(int64(n))
	}
}

func (r *trial) done(d deed) (golang, python int64) {
	return r.load.done[d].golang.Load(), r.load.done[d].python.Load()
}

// awaitEveryDeed requires that each client has had every kind of write acknowledged.
func (r *trial) awaitEveryDeed() {
	r.Helper()
	r.must(teststack.Eventually(func() error {
		for d, what := range deeds {
			if golang, python := r.done(deed(d)); r.ctx.Err() == nil && min(golang, python) == 0 {
				return fmt.Errorf("Go made %d and Python %d %s, so the run proves less than it should", golang, python, what)
			}
		}
		return nil
	}))
}

func (r *trial) report() {
	text := fmt.Sprintf("seed %d\n%s", r.seed, r.table())
	line := func(n any, what string) { text += fmt.Sprintf("%8d %s\n", n, what) }
	line(r.overtaken, "pauses lasted until every partition was ingested, built and cleaned up past them")
	line(r.cleanup.putBack(), "deleted segments were put back by a late writer")
	line(r.load.data.Catalog().Serving, "snapshots published")
	built := r.built()
	line(built.Whole, "  whole files seen in them")
	line(built.Deltas, "  deltas")
	line(built.Merges, "  merges of deltas")
	line(r.upgraded, "workers upgraded under load")
	golang, python := r.load.golang, r.load.python
	line(r.load.acked.Load(), "writes acknowledged, with a delete once for each partition")
	for d, what := range deeds {
		golang, python := r.done(deed(d))
		line(golang+python, fmt.Sprintf("  %s, %d of them from Python", what, python))
	}
	line(r.load.sent.Load()-r.load.acked.Load(), "sent without an acknowledgement, and then again")
	line(golang.checked.Load()+python.checked.Load(), "replies checked")
	line(golang.checkedAfter.Load()+python.checkedAfter.Load(), "  of them asked with after")
	line(python.checked.Load(), "  of them to Python")
	line(golang.refused.Load()+python.refused.Load(), "reads timed out or refused")
	line(r.announcements.lost.Load(), "announcements lost")
	for _, l := range r.sleepers {
		line(l.acked.Load(), "writes acknowledged in bursts to "+l.name)
		line(l.golang.checked.Load(), "  replies checked")
	}
	for _, role := range anyWorker {
		slept, woke := r.sleeps(role)
		line(slept, "times a collection was seen to sleep in "+role)
		line(woke, "  and to wake")
	}
	r.Log(text)
}
