package collection

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
)

// backlog is the log that a build of several shards needs, on local disk. The shards are built one at a time, and
// each reading the store for itself would multiply the requests by their number.
type backlog struct {
	file     *partial
	from, to Positions

	mu       sync.Mutex
	size     int64
	segments []spooled // each partition's in order
}

type spooled struct {
	segmentHead
	key     string
	records map[int][2]int64 // each shard's offset and length in the file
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
	b.to = latest(b.from, make(Positions, cat.LogPartitions()))
	if b.file, err = cache.newPartial(); err != nil {
		return nil, err
	}
	failed := c.walkAll(ctx, cache, cat, b.from, 0, shards, b.add)
	// As in Shard.confirm, what was read counts only if the log has not been trimmed past its start.
	if cat, err = c.Refresh(ctx); err == nil && b.from.Covers(cat.Trimmed) {
		if err = failed; err == nil {
			return b, nil
		}
	}
	b.file.discard()
	return nil, err
}

func (b *backlog) add(s *segment) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	entry := spooled{s.segmentHead, s.key, make(map[int][2]int64, len(s.records))}
	for shard, records := range s.records {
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
		return s.records[shard][1] > 0 && s.First >= after.At(int(s.Partition)).Offset
	})
}

// replay brings a shard that stands at or after the backlog's start to its end.
func (b *backlog) replay(ctx context.Context, s *Shard) error {
	var buf []byte
	for _, entry := range b.segments {
		if entry.First != s.Positions().At(int(entry.Partition)).Offset {
			continue
		}
		at := entry.records[s.Number]
		buf = slices.Grow(buf[:0], int(at[1]))[:at[1]]
		if _, err := b.file.ReadAt(buf, at[0]); err != nil {
			return fmt.Errorf("reading the log from the cache: %w", err)
		}
		seg := &segment{segmentHead: entry.segmentHead, key: entry.key, records: map[int][]byte{s.Number: buf}}
		if err := cmp.Or(ctx.Err(), apply(seg, []*Shard{s})); err != nil {
			return err
		}
	}
	s.confirm(s.Positions(), b.from, true)
	return nil
}
