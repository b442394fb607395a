package query

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/cairn-search/cairn/internal/collection"
)

const (
	// eagerPoll replaces the poll interval while a request waits for a write.
	eagerPoll           = 100 * time.Millisecond
	partitionsAtOnce    = 16
	shortestRefusalRest = 10 * time.Second
	longestRefusalRest  = 10 * time.Minute
)

// follower keeps a collection up to date. One goroutine owns it, so the shards in service advance
// and are replaced in one order. Loading is slow, and happens beside it.
type follower struct {
	*served
	log *slog.Logger

	shards  []*shard // in service; empty until the first load
	version int64
	// overtaken means that clean-up has deleted the segments that shards would need next.
	overtaken bool
	shown     *view // the last view published

	loading *load
	retryAt time.Time // no load starts before this
	refusal refusal

	followErr, loadErr error
	synced             time.Time
}

// refusal records a version that cannot be served. It is tried again, less and less often, in case
// somebody repairs the store.
type refusal struct {
	err     error
	version int64
	rest    time.Duration
	until   time.Time
}

// follow returns when the collection is dropped or the worker stops.
func follow(c *served) {
	f := &follower{served: c, log: c.worker.Logger.With("collection", c.name), synced: time.Now()}
	defer func() {
		if f.loading != nil {
			f.loading.abandon()
		}
		releaseAll(f.shards)
	}()
	if len(c.local) == 0 {
		f.log.Warn("the collection has none of this worker's shards", "shards", c.shardCount())
	}
	poll := time.NewTicker(c.worker.Poll)
	defer poll.Stop()
	var soon <-chan time.Time
	for !errors.Is(f.followErr, collection.ErrNotFound) {
		f.plan()
		f.show()
		if soon == nil && c.waiters.Load() > 0 {
			soon = time.After(eagerPoll)
		}
		select {
		case <-c.ctx.Done():
			return
		case <-c.awaited:
		case <-c.announced:
			f.advance()
		case <-f.loading.finished():
			f.install()
		case <-c.changed:
			f.sync()
		case <-soon:
			soon = nil
			f.sync()
		case <-poll.C:
			f.sync()
			c.retained.sweep(c.source.Catalog())
		}
	}
	f.log.Info("the collection was dropped")
}

// sync reads the catalog and every new segment.
func (f *follower) sync() {
	shards := f.shards
	if f.overtaken {
		shards = nil
	}
	err := f.source.Follow(f.ctx, sources(shards)...)
	if err == nil && !f.overtaken {
		f.synced = time.Now()
	}
	f.followed(err)
}

// advance reads the segments that were announced.
func (f *follower) advance() {
	f.mu.Lock()
	ends := f.segments
	f.segments = map[int32]int64{}
	f.mu.Unlock()
	if len(f.shards) == 0 || f.overtaken {
		return
	}
	var group errgroup.Group
	group.SetLimit(partitionsAtOnce)
	for partition, next := range ends {
		group.Go(func() error { return f.source.Advance(f.ctx, int(partition), next, sources(f.shards)...) })
	}
	if err := group.Wait(); err != nil {
		f.followed(err)
	}
}

func (f *follower) followed(err error) {
	switch {
	case errors.Is(err, collection.ErrCleaned):
		f.log.Warn("clean-up has overtaken this worker, so it loads the collection again")
		f.overtaken, f.refusal.until, err = true, time.Time{}, nil
	case errors.Is(err, collection.ErrNotFound), f.ctx.Err() != nil:
	case err != nil && f.followErr == nil:
		f.log.Warn("cannot follow the store", "error", err)
	case err == nil && f.followErr != nil:
		f.log.Info("following the store again")
	}
	f.followErr = err
}

// outdated returns the shards that must be loaded to serve what the catalog says.
func (f *follower) outdated(cat *collection.Catalog) []int {
	if len(f.shards) == 0 || f.overtaken {
		return f.local
	}
	var numbers []int
	for _, s := range f.shards {
		if !s.Part.Same(cat.ServingPart(s.Number)) {
			numbers = append(numbers, s.Number)
		}
	}
	return numbers
}

// plan starts a load if one is due, and ends one that has become pointless.
func (f *follower) plan() {
	cat := f.source.Catalog()
	if f.refusal.version != cat.Serving {
		f.refusal = refusal{}
	}
	numbers, now := f.outdated(cat), time.Now()
	// A load goes on when a newer version appears, or frequent builds could starve every load.
	if l := f.loading; l != nil && (len(numbers) == 0 || l.version > cat.Serving || l.version != 0 && cat.Version(l.version) == nil) {
		l.abandon()
		f.loading = nil
	}
	switch {
	case len(numbers) == 0:
		f.version, f.loadErr, f.refusal = cat.Serving, nil, refusal{}
	case f.loading == nil && !now.Before(f.retryAt) && !now.Before(f.refusal.until):
		f.loading = f.startLoad(cat.Serving, numbers, len(f.shards) == 0 || f.overtaken)
	}
}

// install puts the shards of a finished load into service.
func (f *follower) install() {
	l := f.loading
	f.loading = nil
	defer l.abandon()
	err := l.err
	// The shards in service have moved on meanwhile. They stand still now, so one more step passes them.
	if err == nil {
		err = f.source.Follow(f.ctx, sources(l.shards)...)
	}
	if err == nil && f.shown != nil && slices.ContainsFunc(l.shards, f.lags) {
		err = errors.New("the log in the store is shorter than it was")
	}
	if err != nil {
		f.loadFailed(l.version, err)
		return
	}
	shards := slices.Concat(l.shards, f.shards)
	slices.SortStableFunc(shards, func(a, b *shard) int { return a.Number - b.Number })
	shards = slices.CompactFunc(shards, func(a, b *shard) bool { return a.Number == b.Number })
	for _, s := range shards {
		s.refs.Add(1)
	}
	releaseAll(f.shards)
	f.shards, f.version, f.loadErr = shards, l.shards[0].Version, nil
	f.overtaken = f.overtaken && !l.afresh
	if l.afresh {
		f.synced = time.Now()
	}
	var refused error
	for _, s := range l.shards {
		f.version, refused = min(f.version, s.Version), errors.Join(refused, s.Refused)
	}
	f.worker.metrics.loads.WithLabelValues(f.name).Inc()
	f.log.Info("serving", "snapshot", f.version, "shards", f.local, "took", time.Since(l.started).Round(time.Millisecond))
	if refused != nil {
		f.refuse(l.version, refused)
	} else {
		f.refusal = refusal{}
	}
}

// lags reports whether s lacks a write that requests have been shown.
func (f *follower) lags(s *shard) bool {
	return !s.Positions().Offsets().Covers(f.shown.position.Offsets)
}

func (f *follower) loadFailed(version int64, err error) {
	switch {
	case f.ctx.Err() != nil:
	case errors.Is(err, collection.ErrNotFound):
		f.followErr = err
	case lasting(err):
		f.refuse(version, err)
	case f.source.Catalog().Serving != version: // the next load is of another version
	default:
		if f.loadErr == nil {
			f.log.Warn("cannot load the collection", "snapshot", version, "error", err)
		}
		f.loadErr, f.retryAt = err, time.Now().Add(f.worker.Poll/2)
	}
}

func (f *follower) refuse(version int64, err error) {
	rest := min(max(2*f.refusal.rest, shortestRefusalRest), longestRefusalRest)
	f.refusal = refusal{err: err, version: version, rest: rest, until: time.Now().Add(rest)}
	f.worker.metrics.refusals.WithLabelValues(f.name).Inc()
	f.log.Error("refusing a snapshot", "snapshot", version, "error", err)
}

// show tells requests and roll calls what has changed.
func (f *follower) show() {
	cat := f.source.Catalog()
	h := health{wanted: cat.Serving, synced: f.synced}
	if err := f.refusal.err; err != nil {
		h.refused = err.Error()
		h.problems = append(h.problems, fmt.Sprintf("snapshot %d is refused: %v", f.refusal.version, err))
	}
	if f.loadErr != nil {
		h.problems = append(h.problems, fmt.Sprintf("cannot load snapshot %d: %v", cat.Serving, f.loadErr))
	}
	if f.followErr != nil {
		h.problems = append(h.problems, fmt.Sprintf("cannot follow the store: %v", f.followErr))
	}
	for _, stop := range cat.Stops {
		h.problems = append(h.problems, stop.Reason)
	}
	f.mu.Lock()
	f.health = h
	f.mu.Unlock()
	if len(f.shards) == 0 {
		return
	}
	v, old := newView(cat, f.version, f.shards), f.shown
	if old != nil && old.catalog == cat && old.position.Snapshot == f.version &&
		slices.Equal(old.shards, v.shards) && maps.Equal(old.position.Offsets, v.position.Offsets) {
		v.release()
		return
	}
	f.publish(v)
	f.shown = v
	if old != nil {
		f.observeFreshness(old, v)
	} else if err := f.listen(); err != nil {
		f.log.Error("cannot take requests", "error", err)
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
