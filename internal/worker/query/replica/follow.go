package replica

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

// state says what a follower has in service. Each state has a step function, which handles events, and a
// become function, which enters it.
//
//	asleep ──needed──→ waking ──full load──→ following ──clean-up passes it──→ overtaken
//	  ↑                                        │   ↑                               │
//	  └────────idle, or short of memory────────┘   └───────────full load───────────┘
//
// Damage to the cached copy of a part leads back to waking, which downloads it again. A drop ends the
// follower in any state. A new snapshot is not a change of state: it is loaded beside
// the shards in service, and swapped in.
type state int

const (
	// stateAsleep has no shards and no timers, and does not read the store. Every collection starts in it,
	// and one with none of its shards on this worker stays in it.
	stateAsleep state = iota
	// stateWaking has no shards in service, and loads them.
	stateWaking
	// stateFollowing applies each new segment to the shards in service.
	stateFollowing
	// stateOvertaken still answers from its shards, but they cannot advance: clean-up has deleted the
	// segments that they would need next.
	stateOvertaken
)

// event is what rouses a follower.
type event int

const (
	eventPoll     event = iota // the poll interval has passed
	eventRefresh               // the store is worth reading ahead of the poll
	eventSegments              // segments were announced
	eventLoaded                // the load has ended, well or badly
	eventNeeded                // a request, a roll call or start-up needs the collection loaded
	eventNudge                 // a request waits for a write, the watcher has read the catalog, or memory is short
	eventIdle                  // it may be time to sleep
	eventStop                  // the collection was dropped, or the worker is stopping
)

// follower keeps a collection up to date. One goroutine owns it, so the shards in service advance
// and are replaced in one order. Loading is slow, and happens beside it.
type follower struct {
	replica *Replica
	set     *Set
	log     *slog.Logger
	state   state

	shards  []*shard // in service
	version int64    // the snapshot that they are of
	loads   loads
	idle    idleState

	// Each of these is nil unless it is due.
	poll, eager, sleepDue <-chan time.Time

	// These are for what requests and roll calls are told.
	published *View
	followErr error
	synced    time.Time
}

func newFollower(r *Replica) *follower {
	f := &follower{replica: r, set: r.set, log: r.log}
	if len(r.Local) == 0 {
		f.log.Warn("the collection has none of this worker's shards", "shards", len(r.Remote))
	}
	cat := r.source.Catalog()
	f.idle.version, f.idle.bytes = cat.Serving, r.walkBytes(cat)
	f.report()
	return f
}

// run returns when the collection is dropped or the worker stops.
func (f *follower) run() {
	defer func() {
		f.loads.abandon()
		releaseAll(f.shards)
	}()
	for {
		e := f.nextEvent()
		f.step(e)
		if f.replica.ctx.Err() != nil {
			return
		}
		if e == eventPoll {
			f.replica.retained.sweep(f.replica.source.Catalog())
		}
		if f.replica.noteDamage(f.shards) {
			f.withdraw()
			f.becomeWaking()
		}
		f.planLoad()
		f.report()
		f.planSleep()
	}
}

func (f *follower) nextEvent() event {
	if f.eager == nil && f.replica.waiters.Load() > 0 {
		f.eager = time.After(eagerPoll)
	}
	select {
	case <-f.replica.ctx.Done():
		return eventStop
	case <-f.replica.needed:
		return eventNeeded
	case <-f.replica.nudged:
		return eventNudge
	case <-f.replica.announced:
		return eventSegments
	case <-f.loads.finished():
		return eventLoaded
	case <-f.replica.catalogChanged:
		return eventRefresh
	case <-f.eager:
		f.eager = nil
		return eventRefresh
	case <-f.poll:
		return eventPoll
	case <-f.sleepDue:
		f.sleepDue = nil
		return eventIdle
	}
}

func (f *follower) step(e event) {
	switch f.state {
	case stateAsleep:
		f.stepAsleep(e)
	case stateWaking:
		f.stepWaking(e)
	case stateFollowing:
		f.stepFollowing(e)
	case stateOvertaken:
		f.stepOvertaken(e)
	}
}

// stepWaking leaves announcements to pile up. The load may have passed a partition before its segment came.
func (f *follower) stepWaking(e event) {
	switch e {
	case eventPoll, eventRefresh:
		f.sync()
	case eventLoaded:
		if f.finishLoad() {
			f.becomeFollowing()
			f.idle.woke, f.idle.active = f.synced, f.synced
			f.advance(f.replica.takeAnnounced())
		}
	}
}

func (f *follower) stepFollowing(e event) {
	switch e {
	case eventPoll, eventRefresh:
		f.sync()
	case eventSegments:
		f.advance(f.replica.takeAnnounced())
	case eventLoaded:
		f.finishLoad()
	}
}

func (f *follower) stepOvertaken(e event) {
	switch e {
	case eventPoll, eventRefresh:
		// Only the catalog can be read, so this does not count as a sync, and the shards grow stale.
		_, err := f.replica.source.Refresh(f.replica.ctx)
		f.afterRead(err)
	case eventSegments:
		f.replica.takeAnnounced()
	case eventLoaded:
		// A load from before the follower was overtaken may replace only some of the shards.
		all := len(f.loads.running.shards) == len(f.replica.Local)
		if f.finishLoad() && all {
			f.becomeFollowing()
		}
	}
}

func (f *follower) becomeFollowing() {
	f.state = stateFollowing
	f.synced, f.followErr = time.Now(), nil
}

func (f *follower) becomeOvertaken() {
	f.log.Warn("clean-up has overtaken this worker, so it loads the collection again")
	f.state = stateOvertaken
	f.followErr = nil
	f.loads.retryNow()
}

// sync reads the catalog, and every new segment if there are shards to apply it to.
func (f *follower) sync() {
	err := f.replica.source.Follow(f.replica.ctx, sources(f.shards)...)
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
		group.Go(func() error {
			return f.replica.source.Advance(f.replica.ctx, int(partition), next, sources(f.shards)...)
		})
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
		f.replica.drop()
		return
	case f.replica.ctx.Err() != nil:
	case err != nil && f.followErr == nil:
		f.log.Warn("cannot follow the store", "error", err)
	case err == nil && f.followErr != nil:
		f.log.Info("following the store again")
	}
	f.followErr = err
}
