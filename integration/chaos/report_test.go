//go:build chaos

package chaos

import (
	"fmt"
	"slices"
	"sync"
	"time"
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
	line(r.load.acked.Load(), "writes and deletes acknowledged")
	line(python.written.Load(), "  of them to Python")
	line(r.load.sent.Load()-r.load.acked.Load(), "sent without an acknowledgement, and then again")
	line(golang.checked.Load()+python.checked.Load(), "replies checked")
	line(golang.checkedAfter.Load()+python.checkedAfter.Load(), "  of them asked with after")
	line(python.checked.Load(), "  of them to Python")
	line(golang.refused.Load()+python.refused.Load(), "reads timed out or refused")
	line(r.announcements.lost.Load(), "announcements lost")
	for _, l := range r.sleepers {
		line(l.acked.Load(), "writes and deletes acknowledged in bursts to "+l.name)
		line(l.golang.checked.Load(), "  replies checked")
	}
	for _, role := range anyWorker {
		slept, woke := r.sleeps(role)
		line(slept, "times a collection was seen to sleep in "+role)
		line(woke, "  and to wake")
	}
	r.Log(text)
}
