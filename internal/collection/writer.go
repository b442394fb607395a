package collection

import (
	"context"
	"errors"
	"fmt"

	"github.com/cairn-search/cairn/internal/collection/segment"
	"github.com/cairn-search/cairn/objectstore"
)

// Writer appends segments to one partition. Any number may race, and none needs to be fenced off.
// It is not safe for concurrent use.
type Writer struct {
	c         *Collection
	partition int
	pos       Position
	confirmed int64 // the last offset known to be on the chain of segments that readers follow
}

// NewWriter finds the end of a partition's log. A partition that was added to the topic joins the catalog,
// and a catalog of an older format is upgraded before any segment is written.
func (c *Collection) NewWriter(ctx context.Context, partition int) (*Writer, error) {
	if partition < 0 || partition >= MaxPartitions {
		return nil, fmt.Errorf("partition %d: the limit is %d partitions", partition, MaxPartitions)
	}
	err := c.edit(ctx, func(cat *Catalog) { cat.Trimmed = cat.Trimmed.Widened(partition + 1) })
	if err != nil {
		return nil, err
	}
	w := &Writer{c: c, partition: partition}
	if w.pos, w.confirmed, err = c.findEnd(ctx, partition, c.Catalog().furthestKnown().At(partition)); err != nil {
		return nil, err
	}
	return w, w.Confirm(ctx)
}

// Position returns where the next segment starts.
func (w *Writer) Position() Position { return w.pos }

// Append commits the segment from Position to end, which may have no rows. After ErrSuperseded or
// ErrCleaned, start again with a new Writer. After any other error, the same call can be repeated.
func (w *Writer) Append(ctx context.Context, end Position, batches []*segment.Batch) error {
	if end.Offset <= w.pos.Offset {
		return fmt.Errorf("a segment cannot run from offset %d to %d", w.pos.Offset, end.Offset)
	}
	if err := w.Confirm(ctx); err != nil {
		return err
	}
	ref := w.c.Catalog().Segment(w.partition, w.pos.Offset)
	data, err := ref.Encode(end, batches...)
	if err != nil {
		return err
	}
	err = w.c.store.Create(ctx, ref.Key, data)
	if errors.Is(err, objectstore.ErrExists) {
		// The same offsets hold the same rows, so a winner with the same end is as good as ours.
		var winner Position
		winner, err = ref.ReadEnd(ctx, w.c.store)
		if errors.Is(err, objectstore.ErrNotFound) || err == nil && winner != end {
			return ErrSuperseded
		}
	}
	if err == nil {
		w.pos = end
	}
	return err
}

// Confirm checks that the last segment is part of the log, and returns ErrCleaned if it may not be.
// Append does so itself for the segment before, but a writer should not wait for that: Confirm is also
// what wakes the builders that sleep. See MarkIdle.
//
// Creating a segment fails if another writer has got there first, but only while that one's segment
// exists. Say that this writer stalls at offset 40, another writes on to 90, and clean-up deletes
// everything before 70. The name for 40 is free again, so this writer's Append succeeds, with a segment
// that no reader needs. Clean-up raised Trimmed to 70 before it deleted, so the catalog shows it.
func (w *Writer) Confirm(ctx context.Context) error {
	if w.confirmed == w.pos.Offset {
		return nil
	}
	cat, err := w.c.Refresh(ctx)
	if err != nil {
		return err
	}
	if cat.Trimmed.At(w.partition).Offset > w.confirmed {
		return ErrCleaned
	}
	ends := make(Positions, w.partition+1)
	ends[w.partition] = w.pos
	if mark := cat.IdleMark(); mark != nil && !mark.Covers(ends) {
		if err := w.c.ClearIdleMark(ctx, ends); err != nil {
			return err
		}
	}
	w.confirmed = w.pos.Offset
	return nil
}
