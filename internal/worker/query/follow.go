package query

import (
	"errors"
	"log/slog"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/cairn-search/cairn/internal/collection"
)

const (
	// eagerPoll replaces the poll interval while a request waits for a write, in case its announcement is lost.
	eagerPoll = 100 * time.Millisecond
	// partitionsAtOnce bounds the store requests that one round of announcements starts.
	partitionsAtOnce = 16
)

// state says what a follower has in service. Each state but the last has a step function, which
// handles events, and each but the first has a become function, which enters it.
//
//	empty ──full load──→ following ──clean-up passes it──→ overtaken
//	                         ↑                                 │
//	                         └────────────full load────────────┘
//
// Any state leads to dropped. A new snapshot is not a change of state: it is loaded beside the shards
// in service, and swapped in.
type state int

const (
	// stateEmpty has no shards in service. A worker with none of the collection's shards stays in it.
	stateEmpty state = iota
	// stateFollowing applies each new segment to the shards in service.
	stateFollowing
	// stateOvertaken still answers from its shards, but they cannot advance: clean-up has deleted the
	// segments that they would need next.
	stateOvertaken
	// stateDropped ends the follower.
	stateDropped
)

// event is what wakes a follower.
type event int

const (
	eventPoll     event = iota // the poll interval has passed
	eventRefresh               // the store is worth reading ahead of the poll
	eventSegments              // segments were announced
	eventLoaded                // the load has ended, well or badly
	eventWaiter                // a request has begun to wait for a write
	eventStop                  // the worker is stopping
)

// follower keeps a collection up to date. One goroutine owns it, so the shards in service advance
// and are replaced in one order. Loading is slow, and happens beside it.
type follower struct {
	*served
	log   *slog.Logger
	state state

	shards  []*shard // in service
	version int64    // the snapshot that they are of
	loads   loads

	poll  *time.Ticker
	eager <-chan time.Time // nil unless an eager poll is due

	// These are for what requests and roll calls are told, and decide no change of state.
	published *view
	followErr error
	synced    time.Time
}

// follow returns when the collection is dropped or the worker stops.
func follow(c *served) {
	f := &follower{served: c, log: c.worker.Logger.With("collection", c.name), poll: time.NewTicker(c.worker.Poll), synced: time.Now()}
	defer func() {
		f.poll.Stop()
		f.loads.abandon()
		releaseAll(f.shards)
	}()
	if len(c.local) == 0 {
		f.log.Warn("the collection has none of this worker's shards", "shards", c.shardCount())
	}
	for f.state != stateDropped {
		f.planLoad()
		f.report()
		e := f.nextEvent()
		if e == eventStop {
			return
		}
		f.step(e)
		if e == eventPoll {
			c.retained.sweep(c.source.Catalog())
		}
	}
}

func (f *follower) nextEvent() event {
	if f.eager == nil && f.waiters.Load() > 0 {
		f.eager = time.After(eagerPoll)
	}
	select {
	case <-f.ctx.Done():
		return eventStop
	case <-f.awaited:
		return eventWaiter
	case <-f.announced:
		return eventSegments
	case <-f.loads.finished():
		return eventLoaded
	case <-f.catalogChanged:
		return eventRefresh
	case <-f.eager:
		f.eager = nil
		return eventRefresh
	case <-f.poll.C:
		return eventPoll
	}
}

func (f *follower) step(e event) {
	switch f.state {
	case stateEmpty:
		f.stepEmpty(e)
	case stateFollowing:
		f.stepFollowing(e)
	case stateOvertaken:
		f.stepOvertaken(e)
	}
}

func (f *follower) stepEmpty(e event) {
	switch e {
	case eventPoll, eventRefresh:
		f.sync()
	case eventSegments:
		f.takeAnnounced() // the load reads to the end of the log anyway
	case eventLoaded:
		if f.finishLoad() {
			f.becomeFollowing()
		}
	}
}

func (f *follower) stepFollowing(e event) {
	switch e {
	case eventPoll, eventRefresh:
		f.sync()
	case eventSegments:
		f.advance(f.takeAnnounced())
	case eventLoaded:
		f.finishLoad()
	}
}

func (f *follower) stepOvertaken(e event) {
	switch e {
	case eventPoll, eventRefresh:
		// Only the catalog can be read, so this does not count as a sync, and the shards grow stale.
		_, err := f.source.Refresh(f.ctx)
		f.afterRead(err)
	case eventSegments:
		f.takeAnnounced()
	case eventLoaded:
		// A load from before the follower was overtaken may replace only some of the shards.
		full := f.loads.running.full
		if f.finishLoad() && full {
			f.becomeFollowing()
		}
	}
}

func (f *follower) becomeFollowing() {
	f.state = stateFollowing
	f.synced = time.Now()
}

func (f *follower) becomeOvertaken() {
	f.log.Warn("clean-up has overtaken this worker, so it loads the collection again")
	f.state = stateOvertaken
	f.followErr = nil
	f.loads.refusal.retryAt = time.Time{} // even a refused version is worth another try now
}

func (f *follower) becomeDropped() {
	f.log.Info("the collection was dropped")
	f.state = stateDropped
}

// sync reads the catalog, and every new segment if there are shards to apply it to.
func (f *follower) sync() {
	err := f.source.Follow(f.ctx, sources(f.shards)...)
	if err == nil {
		f.synced = time.Now()
	}
	f.afterRead(err)
}

// advance reads each partition up to its announced end.
func (f *follower) advance(ends map[int32]int64) {
	var group errgroup.Group
	group.SetLimit(partitionsAtOnce)
	for partition, next := range ends {
		group.Go(func() error { return f.source.Advance(f.ctx, int(partition), next, sources(f.shards)...) })
	}
	// Success here clears no earlier error, since the catalog and other partitions may still be failing.
	if err := group.Wait(); err != nil {
		f.afterRead(err)
	}
}

// afterRead changes state if a read of the store calls for it, and logs the start and end of an outage.
func (f *follower) afterRead(err error) {
	switch {
	case errors.Is(err, collection.ErrCleaned):
		f.becomeOvertaken()
		return
	case errors.Is(err, collection.ErrNotFound):
		f.becomeDropped()
		return
	case f.ctx.Err() != nil:
	case err != nil && f.followErr == nil:
		f.log.Warn("cannot follow the store", "error", err)
	case err == nil && f.followErr != nil:
		f.log.Info("following the store again")
	}
	f.followErr = err
}
