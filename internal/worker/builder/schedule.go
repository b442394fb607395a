package builder

import (
	"time"

	"github.com/cairn-search/cairn/index"
)

// A tail is worth an early build when some count passes both a floor and a share of the part's rows.
const (
	largeFloor, largeShare       = 10_000, 10 // writes, and 1 in so many
	replacedFloor, replacedShare = 1000, 20
	misfitFloor, misfitShare     = 1000, 100 // every search scans these

	// An early build waits for the writes to pause, because a build during a bulk load is out of date
	// when it ends. Under writes that never pause it goes ahead after a while.
	quietPeriod  = 2 * time.Second
	maxQuietWait = 30 * time.Second

	firstRetry, slowestRetry = time.Second, 5 * time.Minute
)

// tail is what the schedule knows of a collection without reading rows. Counts are for one shard.
type tail struct {
	behind bool  // the log has something new
	writes int64 // an estimate, as ids spread evenly
	rows   int64 // in the serving part
	logged int64 // writes to the whole collection, ever
}

// schedule decides when a collection is built. It reads no clock and no store.
type schedule struct {
	every time.Duration

	logged        int64
	lastWrite     time.Time // when logged last changed
	behindSince   time.Time
	largeSince    time.Time // since when the tail has been large enough to look at
	inspected     int64     // the tail's writes when it was last looked at
	cooldownUntil time.Time // no early build starts before this
	retryAt       time.Time // nor any build before this
	backoff       time.Duration
}

// due returns the reason to build now, or "". It may call inspect, which loads the tail.
func (s *schedule) due(now time.Time, t tail, inspect func() index.Stats) string {
	if t.logged != s.logged {
		s.logged, s.lastWrite = t.logged, now
	}
	if !t.behind {
		s.behindSince = time.Time{}
	} else if s.behindSince.IsZero() {
		s.behindSince = now
	}
	if t.writes < max(misfitFloor, t.rows/misfitShare) || t.writes < s.inspected {
		s.largeSince, s.inspected = time.Time{}, 0
	} else if s.largeSince.IsZero() {
		s.largeSince = now
	}
	switch {
	case !t.behind || now.Before(s.retryAt):
		return ""
	case now.Sub(s.behindSince) >= s.every:
		return "schedule"
	case s.largeSince.IsZero() || now.Before(s.cooldownUntil):
		return ""
	case now.Sub(s.lastWrite) < quietPeriod && now.Sub(s.largeSince) < maxQuietWait:
		return ""
	case t.writes >= max(largeFloor, t.rows/largeShare):
		return "large tail"
	case t.rows == 0 || 2*t.writes < 3*s.inspected: // looking costs a load, so wait for half as much again
		return ""
	}
	s.inspected, s.largeSince = t.writes, now
	stats := inspect()
	switch {
	case int64(stats.Misfits) >= max(misfitFloor, t.rows/misfitShare):
		return "misfits"
	case int64(stats.Replaced) >= max(replacedFloor, t.rows/replacedShare):
		return "replaced rows"
	}
	return ""
}

// built records a build. A cooldown as long as the build keeps early builds to half of the time.
func (s *schedule) built(start, end time.Time) {
	*s = schedule{every: s.every, logged: s.logged, lastWrite: s.lastWrite, cooldownUntil: end.Add(end.Sub(start))}
}

// failed puts off the next try, for longer each time.
func (s *schedule) failed(now time.Time) {
	s.backoff = min(max(2*s.backoff, firstRetry), slowestRetry, max(s.every, firstRetry))
	s.retryAt, s.inspected = now.Add(s.backoff), 0
}
