package builder

import (
	"context"
	"errors"
	"time"

	"github.com/cairn-search/cairn/internal/collection"
)

// maintainer builds and cleans one collection. Awake, it polls the log. Asleep, it makes no request until the catalog
// changes, as the next write makes it do, or something falls due.
type maintainer struct {
	*builder
	work     *shardBuild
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
	sb := b.newShardBuild(c)
	if sb == nil {
		return
	}
	defer b.metrics.start(c)()
	m := &maintainer{builder: b, work: sb, c: c, schedule: schedule{every: b.Every}, cleanedRevision: neverCleaned}
	defer m.setAsleep(false)
	for ctx.Err() == nil {
		m.wait(ctx, refreshed, m.step(ctx))
	}
}

// wait returns at a time, which may be zero for never, or when the catalog is not the one that the last step began with.
func (m *maintainer) wait(ctx context.Context, refreshed <-chan struct{}, until time.Time) {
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
			if m.catalogChanged() {
				return
			}
		}
	}
}

func (m *maintainer) catalogChanged() bool { return m.c.Catalog().Revision != m.seen.Revision }

// step does what is due, and returns the time for the next step.
func (m *maintainer) step(ctx context.Context) time.Time {
	start := time.Now()
	err := m.readEnds(ctx)
	var tried bool
	if err == nil {
		tried, err = m.buildIfDue(ctx)
	}
	m.report(ctx, "cannot build", err)
	if err == nil && !tried && m.quiet() {
		return m.trySleep(ctx, start)
	}
	m.setAsleep(false)
	if time.Since(m.cleanTried) >= m.cleanEvery() || len(m.c.Catalog().Versions) > m.KeepVersions+1 {
		m.cleanUp(ctx)
	}
	return time.Now().Add(m.Poll)
}

func (m *maintainer) readEnds(ctx context.Context) error {
	m.seen = m.c.Catalog()
	ends, err := m.ends(ctx, m.c)
	switch {
	case err != nil:
		return err
	case m.logEnds == nil:
		// The last write's stamp saves a builder that starts from polling every idle collection for a while. It
		// is from a producer's clock, but if it is too early all that is lost is a mark that is soon cleared.
		m.grew = earliest(time.Now(), time.UnixMilli(ends.Total().Stamp))
	case !m.logEnds.Covers(ends):
		m.grew = time.Now()
	}
	m.logEnds = ends
	return nil
}

// quiet reports whether the log has been still for long enough, as this builder or another has found.
func (m *maintainer) quiet() bool {
	return m.SleepAfter > 0 && (time.Since(m.grew) >= m.SleepAfter || m.seen.IdleAt(m.logEnds))
}

// trySleep takes a quiet collection towards sleep, and returns the time for the next step. It sleeps only on a
// catalog that had the idle mark before the ends were read, and has not changed since: see Collection.MarkIdle.
func (m *maintainer) trySleep(ctx context.Context, start time.Time) time.Time {
	if !m.seen.IdleAt(m.logEnds) {
		m.report(ctx, "cannot mark the collection as idle", m.gate.Do(ctx, func() error { return m.c.MarkIdle(ctx, m.seen, m.logEnds) }))
		if m.c.Catalog().IdleAt(m.logEnds) {
			return time.Now()
		}
		m.setAsleep(false)
		return time.Now().Add(m.Poll)
	}
	// Any change to the catalog may have left garbage. A running build changes it often, and once more when it ends.
	lapse := m.seen.NextLapse(start)
	cleanAt := m.nextClean()
	if m.cleanedRevision != m.seen.Revision && lapse.IsZero() || !cleanAt.IsZero() && !cleanAt.After(start) {
		m.cleanUp(ctx)
	}
	if m.catalogChanged() {
		return time.Now()
	}
	m.setAsleep(true)
	buildAt := m.schedule.next()
	if holdEnds := m.seen.RolledBack.Add(m.RollbackHold); holdEnds.After(start) {
		buildAt = holdEnds
	}
	return earliest(buildAt, lapse, m.nextClean())
}

// nextClean returns when a sleeping collection is to be cleaned, or zero if there is nothing left to clean.
func (m *maintainer) nextClean() time.Time {
	soonest := m.cleanTried.Add(m.cleanEvery())
	if m.cleanedRevision != m.seen.Revision {
		return soonest
	}
	due := m.seen.NextClean(m.retention())
	if due.IsZero() {
		return due
	}
	return latest(due, soonest)
}

func (m *maintainer) cleanUp(ctx context.Context) {
	revision := m.c.Catalog().Revision
	err := m.clean(ctx, m.c)
	m.report(ctx, "cannot clean up", err)
	m.cleanTried, m.cleanedRevision = time.Now(), revision
	if err != nil {
		m.cleanedRevision = neverCleaned
	}
}

// buildIfDue reports whether it tried to build.
func (m *maintainer) buildIfDue(ctx context.Context) (tried bool, _ error) {
	cat, s := m.c.Catalog(), &m.schedule
	t, longest := measureTails(cat, m.work.Shards, m.logEnds)
	m.metrics.tail.WithLabelValues(cat.Name).Set(float64(longest))
	if m.inRollbackHold(cat) {
		return false, nil
	}
	reason := s.due(time.Now(), t)
	if reason == "" {
		return false, nil
	}
	m.setAsleep(false)
	start, err := m.build(ctx, m.work, m.logEnds, reason)
	if err != nil {
		s.failed(time.Now())
	} else if !start.IsZero() {
		s.built(start, time.Now())
	}
	return true, err
}

func (m *maintainer) setAsleep(asleep bool) {
	switch {
	case asleep && !m.asleep:
		m.metrics.sleeping.Inc()
	case !asleep && m.asleep:
		m.metrics.sleeping.Dec()
	}
	m.asleep = asleep
}

func (m *maintainer) report(ctx context.Context, what string, err error) {
	if err != nil && ctx.Err() == nil && !errors.Is(err, collection.ErrNotFound) {
		m.metrics.errors.WithLabelValues(m.seen.Name).Inc()
		m.work.Logger.Error(what, "error", err)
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
