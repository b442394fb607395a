package builder

import (
	"context"
	"errors"
	"time"

	"github.com/cairn-search/cairn/internal/collection"
)

// maintain builds and cleans one collection until ctx ends.
func (b *builder) maintain(ctx context.Context, c *collection.Collection, refreshed <-chan struct{}) {
	j := b.newJob(c)
	if j == nil {
		return
	}
	name := c.Catalog().Name
	defer b.metrics.start(c)()
	report := func(what string, err error) {
		if err != nil && ctx.Err() == nil && !errors.Is(err, collection.ErrNotFound) {
			b.metrics.errors.WithLabelValues(name).Inc()
			j.Logger.Error(what, "error", err)
		}
	}
	s := &schedule{every: b.Every}
	var cleaned time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case <-refreshed:
		}
		report("cannot build", b.buildIfDue(ctx, j, s))
		if time.Since(cleaned) >= b.cleanEvery() || len(c.Catalog().Versions) > b.KeepVersions+1 {
			report("cannot clean up", b.clean(ctx, c))
			cleaned = time.Now()
		}
	}
}

func (b *builder) buildIfDue(ctx context.Context, j *job, s *schedule) error {
	ends, err := j.c.Ends(ctx)
	if err != nil {
		return err
	}
	cat := j.c.Catalog()
	t, longest := measureTails(cat, j.Shards, ends)
	b.metrics.tail.WithLabelValues(cat.Name).Set(float64(longest))
	if b.inRollbackHold(cat) {
		return nil
	}
	if reason := s.due(time.Now(), t); reason != "" {
		err = b.withBuildSlot(ctx, func() error {
			if b.inRollbackHold(j.c.Catalog()) { // a rollback may have come during the wait for the slot
				return nil
			}
			start := time.Now()
			err := b.build(ctx, j, reason)
			if err == nil {
				s.built(start, time.Now())
			}
			return err
		})
	}
	if err != nil {
		s.failed(time.Now())
	}
	return err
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

func (b *builder) withBuildSlot(ctx context.Context, f func() error) error {
	select {
	case b.buildSlot <- struct{}{}:
		defer func() { <-b.buildSlot }()
		return f()
	case <-ctx.Done():
		return ctx.Err()
	}
}
