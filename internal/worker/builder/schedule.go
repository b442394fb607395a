package builder

import (
	"slices"
	"time"

	"github.com/cairn-search/cairn/internal/retry"
)

const (
	// A tail is worth an early build when it has one write for every rowsPerWrite rows of the part. A build
	// costs little more than its writes then, and the tail has not yet slowed searches much. Fewer than
	// leastWrites are scanned in no time, and a first build waits for firstWrites, since it makes the model.
	rowsPerWrite             = 100
	leastWrites, firstWrites = 1000, 10_000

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
	largeSince    time.Time      // since when the tail has been worth an early build
	cooldownUntil time.Time      // no build starts before this
	retryAt       time.Time      // nor before this, after a failure
	backoff       *retry.Backoff // nil until a failure
}

// due returns the reason to build now, or "".
func (s *schedule) due(now time.Time, t tail) string {
	if t.logged != s.logged {
		s.logged, s.lastWrite = t.logged, now
	}
	if !t.behind {
		s.behindSince = time.Time{}
	} else if s.behindSince.IsZero() {
		s.behindSince = now
	}
	if t.writes < max(leastWrites, t.rows/rowsPerWrite) || t.rows == 0 && t.writes < firstWrites {
		s.largeSince = time.Time{}
	} else if s.largeSince.IsZero() {
		s.largeSince = now
	}
	switch next := s.next(); {
	case next.IsZero() || now.Before(next):
		return ""
	case now.Sub(s.behindSince) >= s.every:
		return "schedule"
	}
	return "large tail"
}

// next returns when a build is due if the tail stays as it was last seen, or zero if none will be.
func (s *schedule) next() time.Time {
	if s.behindSince.IsZero() {
		return time.Time{}
	}
	next := s.behindSince.Add(s.every)
	if !s.largeSince.IsZero() {
		next = earliest(next, s.lastWrite.Add(quietPeriod), s.largeSince.Add(maxQuietWait))
	}
	return latest(next, s.retryAt, s.cooldownUntil)
}

// built records a build. A cooldown as long as the build keeps a builder at most half busy.
func (s *schedule) built(start, end time.Time) {
	*s = schedule{every: s.every, logged: s.logged, lastWrite: s.lastWrite, cooldownUntil: end.Add(end.Sub(start))}
}

// failed puts off the next try, for longer each time.
func (s *schedule) failed(now time.Time) {
	if s.backoff == nil {
		s.backoff = retry.Policy{First: firstRetry, Longest: min(slowestRetry, max(s.every, firstRetry))}.Start()
	}
	s.retryAt = now.Add(s.backoff.NextBackOff())
}

// earliest passes over zero times, which stand for never.
func earliest(times ...time.Time) (first time.Time) {
	for _, t := range times {
		if !t.IsZero() && (first.IsZero() || t.Before(first)) {
			first = t
		}
	}
	return first
}

func latest(times ...time.Time) time.Time { return slices.MaxFunc(times, time.Time.Compare) }
