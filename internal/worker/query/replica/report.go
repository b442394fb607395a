package replica

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/cairn-search/cairn/internal/collection"
)

// report tells requests and roll calls where the follower stands.
func (f *follower) report() {
	cat := f.replica.source.Catalog()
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
	if refusal := f.loads.refusal; refusal.err != nil {
		h.refused = refusal.err.Error()
		h.problems = append(h.problems, fmt.Sprintf("snapshot %d is refused: %v", refusal.version, refusal.err))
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
	for _, s := range f.shards {
		h.doubts.Add(s.Index.Stats().Doubts)
	}
	f.replica.mu.Lock()
	defer f.replica.mu.Unlock()
	if len(f.shards) == 0 {
		h.doubts = f.replica.health.doubts
	}
	f.replica.health = h
	if h.loadErr != nil {
		f.replica.tellWaiters()
	}
}

// publishView gives requests a new view if anything has changed. With the first, the worker starts to take them.
func (f *follower) publishView(cat *collection.Catalog) {
	v, old := newView(cat, f.version, f.shards), f.published
	if old != nil && old.Catalog == cat && old.Position.Snapshot == f.version &&
		slices.Equal(old.held, v.held) && maps.Equal(old.Position.Offsets, v.Position.Offsets) {
		v.Release()
		return
	}
	if old != nil && !maps.Equal(old.Position.Offsets, v.Position.Offsets) {
		f.idle.active = time.Now()
		f.observeFreshness(old, v)
	}
	f.replica.publish(v)
	f.published = v
	if old == nil {
		f.replica.listen()
	}
}

func (f *follower) observeFreshness(old, v *View) {
	log := v.Shards[0].Positions()
	for p, next := range v.Position.Offsets {
		if next > old.Position.Offsets[p] {
			age := time.Since(time.UnixMilli(log.At(int(p)).Stamp))
			f.set.metrics.freshness.WithLabelValues(f.replica.Name).Observe(max(age, 0).Seconds())
		}
	}
}
