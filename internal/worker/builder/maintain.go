package builder

import (
	"context"
	"errors"
	"time"

	"github.com/cairn-search/cairn/internal/collection"
)

// keeper builds and cleans one collection. Awake, it polls the log. Asleep, it makes no request until the catalog
// changes, as the next write makes it do, or something falls due.
type keeper struct {
	*builder
	job      *job
	c        *collection.Collection
	schedule schedule
	asleep   bool

	seen    *collection.Catalog  // as it was before logEnds were read
	logEnds collection.Positions // nil until the first read
	grew    time.Time            // when the log last did

	cleanTried      time.Time
	cleanedRevision int64 // of the catalog before the last clean-up
}

// neverCleaned is the revision of no catalog. It stands before the first clean-up, and after one that failed.
const neverCleaned = -1

// maintain keeps one collection until ctx ends.
func (b *builder) maintain(ctx context.Context, c *collection.Collection, refreshed <-chan struct{}) {
	j := b.newJob(c)
	if j == nil {
		return
	}
	defer b.metrics.start(c)()
	k := &keeper{builder: b, job: j, c: c, schedule: schedule{every: b.Every}, cleanedRevision: neverCleaned}
	defer k.setAsleep(false)
	for ctx.Err() == nil {
		k.wait(ctx, refreshed, k.step(ctx))
	}
}

// wait returns at a time, which may be zero for never, or when the catalog is not the one that the last step began with.
func (k *keeper) wait(ctx context.Context, refreshed <-chan struct{}, until time.Time) {
	var due <-chan time.Time
	if !until.IsZero() {
		due = time.After(time.Until(until))
	}
	for {
		select {
		case <-ctx.Done():
			return
		case <-due:
			return
		case <-refreshed:
			if k.catalogChanged() {
				return
			}
		}
	}
}

func (k *keeper) catalogChanged() bool { return k.c.Catalog().Revision != k.seen.Revision }

// step does what is due, and returns the time for the next step.
func (k *keeper) step(ctx context.Context) time.Time {
	start := time.Now()
	err := k.readEnds(ctx)
	var tried bool
	if err == nil {
		tried, err = k.buildIfDue(ctx)
	}
	k.report(ctx, "cannot build", err)
	if err == nil && !tried && k.quiet() {
		return k.settle(ctx, start)
	}
	k.setAsleep(false)
	if time.Since(k.cleanTried) >= k.cleanEvery() || len(k.c.Catalog().Versions) > k.KeepVersions+1 {
		k.cleanUp(ctx)
	}
	return time.Now().Add(k.Poll)
}

func (k *keeper) readEnds(ctx context.Context) error {
	k.seen = k.c.Catalog()
	ends, err := k.ends(ctx, k.c)
	switch {
	case err != nil:
		return err
	case k.logEnds == nil:
		// The last write's stamp saves a builder that starts from polling every idle collection for a while. It
		// is from a producer's clock, but if it is too early all that is lost is a mark that is soon cleared.
		k.grew = earliest(time.Now(), time.UnixMilli(ends.Total().Stamp))
	case !k.logEnds.Covers(ends):
		k.grew = time.Now()
	}
	k.logEnds = ends
	return nil
}

// quiet reports whether the log has been still for long enough, as this builder or another has found.
func (k *keeper) quiet() bool {
	return k.SleepAfter > 0 && (time.Since(k.grew) >= k.SleepAfter || k.seen.IdleAt(k.logEnds))
}

// settle takes a quiet collection towards sleep, and returns the time for the next step. It sleeps only on a
// catalog that had the idle mark before the ends were read, and has not changed since: see Collection.MarkIdle.
func (k *keeper) settle(ctx context.Context, start time.Time) time.Time {
	if !k.seen.IdleAt(k.logEnds) {
		k.report(ctx, "cannot mark the collection as idle", k.gate.Do(ctx, func() error { return k.c.MarkIdle(ctx, k.seen, k.logEnds) }))
		if k.c.Catalog().IdleAt(k.logEnds) {
			return time.Now()
		}
		k.setAsleep(false)
		return time.Now().Add(k.Poll)
	}
	// Any change to the catalog may have left garbage. A running build changes it often, and once more when it ends.
	lapse := k.seen.NextLapse(start)
	cleanAt := k.nextClean()
	if k.cleanedRevision != k.seen.Revision && lapse.IsZero() || !cleanAt.IsZero() && !cleanAt.After(start) {
		k.cleanUp(ctx)
	}
	if k.catalogChanged() {
		return time.Now()
	}
	k.setAsleep(true)
	buildAt := k.schedule.next()
	if holdEnds := k.seen.RolledBack.Add(k.RollbackHold); holdEnds.After(start) {
		buildAt = holdEnds
	}
	return earliest(buildAt, lapse, k.nextClean())
}

// nextClean returns when a sleeping collection is to be cleaned, or zero if there is nothing left to clean.
func (k *keeper) nextClean() time.Time {
	soonest := k.cleanTried.Add(k.cleanEvery())
	if k.cleanedRevision != k.seen.Revision {
		return soonest
	}
	due := k.seen.NextClean(k.retention())
	if due.IsZero() {
		return due
	}
	return latest(due, soonest)
}

func (k *keeper) cleanUp(ctx context.Context) {
	revision := k.c.Catalog().Revision
	err := k.clean(ctx, k.c)
	k.report(ctx, "cannot clean up", err)
	k.cleanTried, k.cleanedRevision = time.Now(), revision
	if err != nil {
		k.cleanedRevision = neverCleaned
	}
}

// buildIfDue reports whether it tried to build.
func (k *keeper) buildIfDue(ctx context.Context) (tried bool, _ error) {
	cat, s := k.c.Catalog(), &k.schedule
	t, longest := measureTails(cat, k.job.Shards, k.logEnds)
	k.metrics.tail.WithLabelValues(cat.Name).Set(float64(longest))
	if k.inRollbackHold(cat) {
		return false, nil
	}
	reason := s.due(time.Now(), t)
	if reason == "" {
		return false, nil
	}
	k.setAsleep(false)
	err := k.withBuildSlot(ctx, k.job, k.logEnds, func() error {
		if k.inRollbackHold(k.c.Catalog()) { // a rollback may have come during the wait for the slot
			return nil
		}
		start := time.Now()
		err := k.build(ctx, k.job, reason)
		if err == nil {
			s.built(start, time.Now())
		}
		return err
	})
	if err != nil {
		s.failed(time.Now())
	}
	return true, err
}

func (k *keeper) setAsleep(asleep bool) {
	switch {
	case asleep && !k.asleep:
		k.metrics.sleeping.Inc()
	case !asleep && k.asleep:
		k.metrics.sleeping.Dec()
	}
	k.asleep = asleep
}

func (k *keeper) report(ctx context.Context, what string, err error) {
	if err != nil && ctx.Err() == nil && !errors.Is(err, collection.ErrNotFound) {
		k.metrics.errors.WithLabelValues(k.seen.Name).Inc()
		k.job.Logger.Error(what, "error", err)
	}
}

// measureTails returns t, the longest tail among the shards that nobody is building.
// Longest is for the metric: the writes to the whole collection since the oldest of the shards' parts.
func measureTails(cat *collection.Catalog, shards []int, ends collection.Positions) (t tail, longest int64) {
	t.logged = ends.Total().Writes
	for _, shard := range shards {
		part := cat.ServingPart(shard)
		writes := t.logged - cat.Covered(part).Total().Writes
		longest = max(longest, writes)
		share := writes / int64(cat.Shards)
		if !behind(cat, shard, ends) || cat.Building(shard, time.Now()) || t.behind && share <= t.writes {
			continue
		}
		t.behind, t.writes, t.rows = true, share, 0
		if part != nil {
			t.rows = int64(part.Info.Rows)
		}
	}
	return t, longest
}
