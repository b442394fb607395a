package collection

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/cairn-search/cairn/internal/collection/diskcache"
	"github.com/cairn-search/cairn/internal/collection/segment"
)

// backlog is the log that a build of several shards needs, on local disk. The shards are built one at a time, and
// each reading the store for itself would multiply the requests by their number.
type backlog struct {
	file     *diskcache.Partial
	from, to Positions

	mu       sync.Mutex
	size     int64
	segments []spooled // each partition's in order
}

type spooled struct {
	segment.Ref
	end     Position
	records map[int][2]int64 // the offset and length in the file, for each shard that has any
}

// readBacklog copies the log from the earliest place that any of the shards' serving parts ends. It returns nil
// if clean-up has been there, so that each shard must find its own way.
func (c *Collection) readBacklog(ctx context.Context, cache *Cache, shards []int) (_ *backlog, err error) {
	cat, err := c.Refresh(ctx)
	if err != nil {
		return nil, err
	}
	b := &backlog{from: cat.Covered(cat.ServingPart(shards[0]))}
	for _, shard := range shards {
		b.from = earliest(b.from, cat.Covered(cat.ServingPart(shard)))
	}
	b.to = b.from.Widened(cat.LogPartitions())
	if b.file, err = cache.NewPartial(); err != nil {
		return nil, err
	}
	failed := c.NewLogReader(cache, cat, shards).WalkAll(ctx, b.from, b.add)
	// As in Shard.confirm, what was read counts only if the log has not been trimmed past its start.
	if cat, err = c.Refresh(ctx); err == nil && b.from.Covers(cat.Trimmed) {
		if err = failed; err == nil {
			return b, nil
		}
	}
	b.file.Discard()
	return nil, err
}

func (b *backlog) add(s *segment.Segment) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	entry := spooled{s.Ref, s.End, map[int][2]int64{}}
	for shard, records := range s.Records {
		if len(records) == 0 {
			continue
		}
		if _, err := b.file.Write(records); err != nil {
			return fmt.Errorf("copying the log to the cache: %w", err)
		}
		entry.records[shard] = [2]int64{b.size, int64(len(records))}
		b.size += int64(len(records))
	}
	b.segments, b.to[s.Partition] = append(b.segments, entry), s.End
	return nil
}

// hasWrites reports whether a shard has any write in the backlog after a place.
func (b *backlog) hasWrites(shard int, after Positions) bool {
	return slices.ContainsFunc(b.segments, func(s spooled) bool {
		return s.records[shard][1] > 0 && s.First >= after.At(s.Partition).Offset
	})
}

// replay brings a shard that stands at or after the backlog's start to its end.
func (b *backlog) replay(ctx context.Context, s *Shard) error {
	seg := &segment.Segment{Batch: *segment.NewBatch(s.Number+1, 0)}
	for _, entry := range b.segments {
		at := entry.records[s.Number]
		buf := slices.Grow(seg.Records[s.Number][:0], int(at[1]))[:at[1]]
		if _, err := b.file.ReadAt(buf, at[0]); err != nil {
			return fmt.Errorf("reading the log from the cache: %w", err)
		}
		seg.Ref, seg.End, seg.Records[s.Number] = entry.Ref, entry.end, buf
		if err := cmp.Or(ctx.Err(), apply(seg, s)); err != nil {
			return err
		}
	}
	s.confirm(s.Positions(), b.from, true)
	return nil
}
