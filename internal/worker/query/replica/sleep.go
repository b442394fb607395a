package replica

import "time"

const (
	// A collection that takes more than quickBytes would be slow to wake, and stays awake in proportion: by default
	// for up to an hour. Its size decides, and not the length of its load, which a busy moment can stretch.
	quickBytes  = 32 << 20
	longestStay = 120 // times Config.SleepAfter
	// Even when memory is short, a collection stays for this many times its load after a use. If those in
	// use do not fit together, the worker then passes its limit, rather than do nothing but load them in turn.
	shortestStay = 4
)

// idleState is what decides when a follower sleeps and wakes.
type idleState struct {
	active  time.Time // the last wake or new write
	woke    time.Time // when the last wake ended
	version int64     // the serving one that was last seen in sleep
	bytes   int64     // the memory that the shards take, or would after a wake
}

func (f *follower) stepAsleep(e event) {
	switch e {
	case eventNeeded:
		if len(f.replica.Local) > 0 {
			f.becomeWaking()
		}
	case eventSegments:
		if !f.replica.position.Offsets.Covers(f.replica.takeAnnounced()) {
			f.wakeIfRoom()
		}
	case eventRefresh:
		// The watcher does the reading, and tries again if that fails.
		f.set.watcher.Check(f.replica.Name, nil)
	case eventNudge:
		// A new version is loaded so that the disk cache has it. Any other change can wait for a wake.
		if cat := f.replica.source.Catalog(); cat.Serving != f.idle.version {
			f.idle.version, f.idle.bytes = cat.Serving, f.replica.walkBytes(cat)
			f.wakeIfRoom()
		}
	}
}

// wakeIfRoom is for news that nobody is waiting on, which is no reason to push another collection out.
func (f *follower) wakeIfRoom() {
	if len(f.replica.Local) > 0 && f.set.memory.reserve(f.replica, f.idle.bytes) {
		f.becomeWaking()
	}
}

func (f *follower) becomeWaking() {
	f.unload()
	f.state, f.synced = stateWaking, time.Now()
	f.poll = time.Tick(f.set.cfg.Poll)
	f.loads.retryNow()
}

// planSleep accounts for the collection's memory, and puts it to sleep if that is due.
func (f *follower) planSleep() {
	if f.state == stateAsleep {
		return
	}
	r, cfg := f.replica, &f.set.cfg
	if f.state != stateWaking {
		f.idle.bytes = footprint(f.shards)
	}
	// A collection that cannot read the store could not wake again.
	fit := f.state == stateFollowing && f.followErr == nil && f.loads.failure.err == nil && f.loads.running == nil
	_, used := r.Account.Usage()
	surplus := f.set.memory.balance(r, residence{bytes: f.idle.bytes + r.retained.footprint(), pinned: !fit})
	stay, since := NeverSleep, later(used, f.idle.active)
	if surplus {
		stay, since = shortestStay*f.loads.took, later(used, f.idle.woke)
	} else if f.loads.refusal.err == nil && cfg.Cache.Keeps(sources(f.shards)) { // a refused version is tried again, which takes a timer
		stay = idleStay(cfg.SleepAfter, f.idle.bytes)
	}
	if !fit || stay == NeverSleep {
		return
	}
	left := stay - time.Since(since)
	if left <= 0 && r.retained.clear() && r.Account.IfUnusedSince(used, f.withdraw) {
		f.becomeAsleep()
		return
	}
	if left <= 0 {
		left = min(cfg.SleepAfter, cfg.Poll) // nothing tells of the end of a request
	}
	f.sleepDue = time.After(left)
}

// idleStay returns how long a collection stays awake without use.
func idleStay(sleepAfter time.Duration, bytes int64) time.Duration {
	stay := float64(sleepAfter) * min(max(float64(bytes)/quickBytes, 1), longestStay)
	if stay >= float64(NeverSleep) {
		return NeverSleep
	}
	return time.Duration(stay)
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// withdraw makes the next request ask for a wake.
func (f *follower) withdraw() {
	f.replica.publish(nil)
	f.published = nil
}

// unload lets go of the shards in service, and of any that are being loaded.
func (f *follower) unload() {
	f.loads.abandon()
	releaseAll(f.shards)
	f.shards, f.followErr = nil, nil
}

func (f *follower) becomeAsleep() {
	f.log.Debug("asleep")
	f.state = stateAsleep
	f.unload()
	f.poll, f.eager, f.sleepDue = nil, nil, nil
	f.idle.version = f.replica.source.Catalog().Serving
	f.replica.Audits.Sleep()
	f.replica.tellListener(Listener.Sleep)
	f.set.metrics.freshness.DeleteLabelValues(f.replica.Name)
	f.set.memory.leave(f.replica)
	f.report()
}
