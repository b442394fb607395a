package query

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/cairn-search/cairn/internal/collection"
)

// report tells requests and roll calls where the follower stands.
func (f *follower) report() {
	cat := f.source.Catalog()
	f.publishHealth(cat)
	if len(f.shards) > 0 {
		f.publishView(cat)
	}
}

func (f *follower) publishHealth(cat *collection.Catalog) {
	h := health{wanted: cat.Serving, asleep: f.state == stateAsleep, cutOff: f.followErr != nil, synced: f.synced}
	if f.state == stateWaking {
		h.loadErr = f.loads.lastErr
	}
	if r := f.loads.refusal; r.err != nil {
		h.refused = r.err.Error()
		h.problems = append(h.problems, fmt.Sprintf("snapshot %d is refused: %v", r.version, r.err))
	}
	if err := f.loads.failure.err; err != nil {
		h.problems = append(h.problems, fmt.Sprintf("cannot load snapshot %d: %v", cat.Serving, err))
	}
	if f.followErr != nil {
		h.problems = append(h.problems, fmt.Sprintf("cannot follow the store: %v", f.followErr))
	}
	for _, stop := range cat.Stops {
		h.problems = append(h.problems, stop.Reason)
	}
	if len(f.shards) > 0 {
		h.problems = append(h.problems, cat.RejectingProblems(f.shards[0].Positions())...)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.health = h
	if h.loadErr != nil {
		f.tellWaiters()
	}
}

// publishView gives requests a new view if anything has changed. With the first, the worker starts to take them.
func (f *follower) publishView(cat *collection.Catalog) {
	v, old := newView(cat, f.version, f.shards), f.published
	if old != nil && old.catalog == cat && old.position.Snapshot == f.version &&
		slices.Equal(old.shards, v.shards) && maps.Equal(old.position.Offsets, v.position.Offsets) {
		v.release()
		return
	}
	if old == nil {
		f.timeRequests()
	} else if !maps.Equal(old.position.Offsets, v.position.Offsets) {
		f.rest.active = time.Now()
		f.observeFreshness(old, v)
	}
	f.publish(v)
	f.published = v
	if old == nil {
		f.listen()
	}
}

func (f *follower) observeFreshness(old, v *view) {
	log := v.shards[0].Positions()
	for p, next := range v.position.Offsets {
		if next > old.position.Offsets[p] {
			age := time.Since(time.UnixMilli(log.At(int(p)).Stamp))
			f.worker.metrics.freshness.WithLabelValues(f.name).Observe(max(age, 0).Seconds())
		}
	}
}
