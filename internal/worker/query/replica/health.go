package replica

import (
	"fmt"
	"slices"
	"time"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/protocol"
)

// health is what the follower has to say about itself.
type health struct {
	wanted   int64
	refused  string
	problems []string
	doubts   index.DoubtCounts // in sleep, as they last were
	asleep   bool
	cutOff   bool      // the last read of the store failed
	synced   time.Time // when the store was last read in full
	// loadErr is why the last load failed, if requests cannot do without one.
	loadErr error
}

// Report is how a replica is doing, for status requests, roll calls and metrics.
type Report struct {
	protocol.Worker
	protocol.Audits
	// Stale means that the collection may have been re-created without the worker knowing.
	Stale  bool
	asleep bool
	doubts index.DoubtCounts
}

const (
	// A store that fails is reported at once. One that hangs is a problem after hungAfter.
	hungAfter = 30 * time.Second
	// missedPolls is how many polls may hang before a worker stops vouching for its incarnation.
	missedPolls = 3
)

// Report says how the replica is doing now.
func (r *Replica) Report() Report {
	audits, missed := r.Audits.Report()
	r.mu.Lock()
	defer r.mu.Unlock()
	h, cfg, unread := &r.health, &r.set.cfg, time.Since(r.health.synced)
	w := protocol.Worker{
		ID: cfg.WorkerID, State: protocol.Loading, Shards: r.Local, Incarnation: r.Incarnation,
		Wanted: h.wanted, Refused: h.refused, Problems: slices.Concat(h.problems, missed),
	}
	if unread > hungAfter+cfg.Poll && !h.asleep {
		w.Problems = append(w.Problems, fmt.Sprintf("query worker %s last read the store %v ago, so its answers may be stale",
			cfg.WorkerID, unread.Round(time.Second)))
	}
	if r.listening.Load() && (r.view != nil || h.loadErr == nil) { // which holds in sleep too
		w.State, w.Snapshot, w.Offsets = protocol.Serving, r.position.Snapshot, r.position.Offsets
	}
	stale := h.cutOff || h.synced.Before(r.catalogNews) || unread > missedPolls*cfg.Poll
	return Report{Worker: w, Audits: audits, Stale: stale, asleep: h.asleep, doubts: h.doubts}
}

// answerRollCall says nothing for a worker that has none of the shards.
func (r *Replica) answerRollCall(answer func(protocol.Worker)) {
	if len(r.Local) > 0 {
		answer(r.Report().Worker)
	}
}
