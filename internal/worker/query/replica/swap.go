package replica

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/retry"
)

// Each try at a refused version downloads it again, and only a person can repair it, so tries are far apart.
var refusalRetries = retry.Policy{First: 10 * time.Second, Longest: 10 * time.Minute}

// loads is a follower's load in progress, and what earlier failures say about when to start another.
type loads struct {
	running *load // nil if there is none
	failure failure
	refusal refusal
	lastErr error         // why the last try failed, for either kind of reason
	took    time.Duration // the length of the last one that succeeded
}

// failure records a load that failed for a reason that may pass, such as a store outage.
type failure struct {
	err     error
	retryAt time.Time
}

// refusal records a version that is damaged or too new. It is tried again, less and less often, in
// case somebody repairs the store.
type refusal struct {
	err     error
	version int64
	backoff *retry.Backoff
	retryAt time.Time
}

func (ls *loads) mayStart(now time.Time) bool {
	return ls.running == nil && !now.Before(ls.failure.retryAt) && !now.Before(ls.refusal.retryAt)
}

// retryNow is for when the shards in service are not enough, so that even a refused version is worth another try.
func (ls *loads) retryNow() {
	ls.failure.retryAt, ls.refusal.retryAt, ls.lastErr = time.Time{}, time.Time{}, nil
}

// finished returns a channel that is closed when the running load ends, and never if there is none.
func (ls *loads) finished() <-chan struct{} {
	if ls.running == nil {
		return nil
	}
	return ls.running.done
}

func (ls *loads) abandon() {
	if ls.running != nil {
		ls.running.abandon()
		ls.running = nil
	}
}

// planLoad starts a load if one is due, and ends one that has become pointless.
func (f *follower) planLoad() {
	cat := f.replica.source.Catalog()
	if f.loads.refusal.version != cat.Serving {
		f.loads.refusal = refusal{}
	}
	if f.state == stateAsleep {
		return
	}
	full := f.state != stateFollowing
	numbers := f.replica.Local
	if !full {
		numbers = f.outdated(cat)
	}
	if len(numbers) == 0 {
		f.loads.abandon()
		f.loads.failure.err, f.loads.refusal = nil, refusal{}
		f.version = cat.Serving
		return
	}
	if l := f.loads.running; l != nil && l.withdrawn(cat) {
		f.loads.abandon()
	}
	if f.loads.mayStart(time.Now()) {
		f.loads.running = f.replica.startLoad(loadPlan{version: cat.Serving, numbers: numbers, full: full, wake: f.state == stateWaking && f.replica.listening.Load()})
	}
	if l := f.loads.running; l != nil && f.state == stateWaking {
		if busy, _ := f.replica.Account.Usage(); busy {
			l.hurry()
		}
	}
}

// withdrawn reports whether the load's version was rolled back or is no longer retained. One that is
// merely not the newest is still worth having, or frequent builds could starve every load.
func (l *load) withdrawn(cat *collection.Catalog) bool {
	return l.version > cat.Serving || l.version != 0 && cat.Version(l.version) == nil
}

// outdated returns the shards in service whose parts are not those of the serving version.
func (f *follower) outdated(cat *collection.Catalog) []int {
	var numbers []int
	for _, s := range f.shards {
		if !s.Part.Same(cat.ServingPart(s.Number)) {
			numbers = append(numbers, s.Number)
		}
	}
	return numbers
}

// finishLoad puts the shards of the load that has ended into service, and reports whether it could.
func (f *follower) finishLoad() bool {
	l := f.loads.running
	defer f.loads.abandon()
	err := l.err
	if err == nil {
		err = f.finalCatchUp(l)
	}
	if f.replica.noteDamage(l.shards) {
		err = collection.ErrDamagedCopy // which, unlike damage in the store, is no reason to refuse the version
	}
	if err != nil {
		f.loadFailed(l.version, err)
		return false
	}
	f.swapIn(l.shards)
	f.version = l.shards[0].Version
	var refused error
	for _, s := range l.shards {
		f.version = min(f.version, s.Version)
		refused = errors.Join(refused, s.Refused)
	}
	f.set.metrics.loads.WithLabelValues(f.replica.Name).Inc()
	f.loads.took, f.loads.failure.err, f.loads.lastErr = time.Since(l.started), nil, nil
	f.log.Info("serving", "snapshot", f.version, "shards", f.replica.Local, "took", f.loads.took.Round(time.Millisecond))
	if refused != nil {
		f.refuse(l.version, refused)
	} else {
		f.loads.refusal = refusal{}
	}
	return true
}

// finalCatchUp makes sure that a swap takes back no write that a request has seen.
//
// The shards in service go on advancing during a load. Say that the load read the log to offset 90,
// and requests have since been answered at 100: swapping now would hide ten messages. This runs on the
// follower's goroutine, so the shards in service stand still, and one more read reaches or passes them.
// A wake needs no such read, because it began after the last answer.
func (f *follower) finalCatchUp(l *load) error {
	if !l.wake {
		if err := f.replica.source.Follow(f.replica.ctx, sources(l.shards)...); err != nil {
			return err
		}
	}
	for _, s := range l.shards {
		if !s.Positions().Offsets().Covers(f.replica.position.Offsets) {
			return errors.New("the log in the store is shorter than it was")
		}
	}
	return nil
}

// swapIn replaces the shards in service that have the same numbers as the loaded ones.
func (f *follower) swapIn(loaded []*shard) {
	shards := slices.Concat(loaded, f.shards) // of two with one number, the first is kept
	slices.SortStableFunc(shards, func(a, b *shard) int { return a.Number - b.Number })
	shards = slices.CompactFunc(shards, func(a, b *shard) bool { return a.Number == b.Number })
	for _, s := range shards {
		s.refs.Add(1)
	}
	releaseAll(f.shards)
	f.shards = shards
}

func (f *follower) loadFailed(version int64, err error) {
	switch {
	case f.replica.ctx.Err() != nil:
	case errors.Is(err, collection.ErrNotFound):
		f.replica.drop()
	case isPermanent(err):
		f.loads.lastErr = err
		f.refuse(version, err)
	case f.replica.source.Catalog().Serving != version: // the next load is of another version
	default:
		if f.loads.failure.err == nil {
			f.log.Warn("cannot load the collection", "snapshot", version, "error", err)
		}
		// No timer watches retryAt. Half an interval keeps announcements from causing a rush of tries,
		// and has passed by the next poll or the one after.
		backoff := f.set.cfg.Poll / 2
		if f.state == stateWaking {
			backoff = min(backoff, eagerPoll) // requests fail until one of them brings about a try that succeeds
		}
		f.loads.failure, f.loads.lastErr = failure{err: err, retryAt: time.Now().Add(backoff)}, err
	}
}

func (f *follower) refuse(version int64, err error) {
	backoff := cmp.Or(f.loads.refusal.backoff, refusalRetries.Start())
	f.loads.refusal = refusal{err: err, version: version, backoff: backoff, retryAt: time.Now().Add(backoff.NextBackOff())}
	f.set.metrics.refusals.WithLabelValues(f.replica.Name).Inc()
	f.log.Error("refusing a snapshot", "snapshot", version, "error", err)
}
