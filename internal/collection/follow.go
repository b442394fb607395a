package collection

import (
	"cmp"
	"context"
	"fmt"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection/segment"
)

// Follow applies to the shards every segment that was committed before the call, fetching each once
// for all of them, and reads the catalog again. After ErrCleaned a shard must be opened anew. After
// other errors the shards have what could be read, and Follow can be called again.
func (c *Collection) Follow(ctx context.Context, shards ...*Shard) error {
	if len(shards) == 0 {
		_, err := c.Refresh(ctx)
		return err
	}
	for {
		cat, from := c.Catalog(), shards[0].Positions()
		log := c.NewLogReader(shards[0].cache, cat, numbers(shards))
		log.byName = segmentsByName
		for _, s := range shards {
			from = earliest(from, s.Positions())
			if !s.followed().reachedEnd {
				log.byName = 0 // the listing also shows a hole in the log
			}
		}
		failed := log.WalkAll(ctx, from, func(seg *segment.Segment) error { return apply(seg, shards...) })
		reached := make([]Positions, len(shards))
		for i, s := range shards {
			reached[i] = s.Positions().Widened(cat.LogPartitions())
		}
		now, err := c.Refresh(ctx)
		if err != nil {
			return err
		}
		for i, s := range shards {
			failed = cmp.Or(s.wrapLocalDiskError(s.Index.CheckFiles()), failed)
			if !s.confirm(reached[i], now.Trimmed, failed == nil) {
				return fmt.Errorf("shard %d: %w", s.Number, ErrCleaned)
			}
		}
		if failed != nil || now.LogPartitions() == cat.LogPartitions() {
			return failed
		}
	}
}

// Advance is the quick answer to an announcement that a partition's log has reached next. It reads
// only those segments and not the catalog, so Follow must still be called now and then.
func (c *Collection) Advance(ctx context.Context, partition int, next int64, shards ...*Shard) error {
	w := walker{LogReader: &LogReader{c: c, cat: c.Catalog(), shards: numbers(shards)}, partition: partition, next: next}
	if partition < 0 || partition >= w.cat.LogPartitions() {
		return c.Follow(ctx, shards...)
	}
	w.use = func(seg *segment.Segment) error { return apply(seg, shards...) }
	for _, s := range shards {
		w.next = min(w.next, s.Positions().At(partition).Offset)
	}
	for n := 0; w.next < next; n++ {
		found, err := w.step(ctx)
		if err != nil {
			return err
		}
		if !found || n == segmentsByName {
			return c.Follow(ctx, shards...)
		}
	}
	return nil
}

func numbers(shards []*Shard) []int {
	numbers := make([]int, len(shards))
	for i, s := range shards {
		numbers[i] = s.Number
	}
	return numbers
}

// apply gives a segment to the shards that stand at its start. Two callers may both do so, because
// a replay changes nothing.
func apply(seg *segment.Segment, shards ...*Shard) error {
	for _, s := range shards {
		if s.Positions().At(seg.Partition).Offset != seg.First {
			continue
		}
		writes := 0
		err := seg.Rows(s.Number, func(rows []index.Row) error {
			writes += len(rows)
			return s.Index.Apply(rows)
		})
		if err != nil {
			return err
		}
		s.mu.Lock()
		if s.state.pos.At(seg.Partition).Offset == seg.First {
			s.state.pos = s.state.pos.Widened(seg.Partition + 1) // a copy: readers hold the old one
			s.state.pos[seg.Partition] = seg.End
			s.state.writes += writes
		}
		s.mu.Unlock()
	}
	return nil
}

// Replay gives a shard a segment that starts where it stands, and that the log does not have. The caller vouches for it.
func (s *Shard) Replay(seg *segment.Segment) error {
	err := apply(seg, s)
	s.confirm(s.Positions(), nil, false)
	return err
}

// confirm reports whether what the shard has read since it was last confirmed is the true log, and
// if so moves its confirmed position up to reached. Trimmed must come from a catalog that was read
// after the shard got there. AtEnd says that reached was the end of the log.
//
// Reading segments proves nothing by itself, because clean-up may be deleting them. A missing segment
// looks like the end of the log, and a stalled writer can put another under a deleted one's name. But
// clean-up raises Trimmed before it deletes. So if Trimmed has still not passed the place where the
// reading began, nothing on the way had been deleted.
//
// Say that the shard was confirmed at offset 40 and has read on to 70. If Trimmed is now 40 or less,
// it is confirmed at 70. If Trimmed is 55, the segment that it read at 40 may have been a stalled
// writer's, so the shard must be opened again, although it is past 55.
func (s *Shard) confirm(reached, trimmed Positions, atEnd bool) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.state.confirmed.Covers(trimmed) {
		return false
	}
	s.state.pos = s.state.pos.Widened(len(reached)) // an added partition may have no segment yet
	s.state.confirmed = latest(s.state.confirmed, reached)
	s.state.reachedEnd = s.state.reachedEnd || atEnd
	return true
}
