package ingest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/collection/segment"
	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/registry"
	"github.com/cairn-search/cairn/stream"
)

// Replay reads offsets that ingest has read before, and encodes them as it did. The rows have no keys.
type Replay struct {
	Kafka      *stream.Client
	Collection *collection.Collection
	Partition  int
	Registry   *registry.Registry
	// LastStamp, if it is known, is one that the log had at the end of the replay or later. No message gets a higher one.
	LastStamp int64
	// Rejects has refused input sent to the rejects topic, for offsets that ingest may not have got to. No count
	// could show that such a replay lacked a schema which ingest had, so it then fails.
	Rejects bool
}

// replayPatience is how long Kafka may give nothing. A replay is of offsets that it is known to hold.
const replayPatience = 30 * time.Second

// Run passes use the messages from a position up to an offset, as a chain of segments that are not stored. It fails
// if the schema registry does.
func (r Replay) Run(ctx context.Context, from collection.Position, to int64, use func(*segment.Segment) error) error {
	cat := r.Collection.Catalog()
	reader, tombstones := NewReader(r.Kafka, cat, r.Partition, from), newTombstoneWatch(r.Kafka, cat, r.Partition, from)
	e := newEncoder(cat, r.Partition, from, r.Registry)
	e.lastStamp, e.needsSchemas = r.LastStamp, r.Rejects
	for f := (fetched{next: from.Offset}); e.pos.Offset < to; {
		first := e.pos.Offset
		if first == f.next {
			messages, err := fetchSome(ctx, reader)
			if err == nil {
				err = tombstones.check(ctx, first, reader, messages)
			}
			if err != nil {
				return err
			}
			messages = slices.DeleteFunc(messages, func(m stream.Message) bool { return m.Offset >= to })
			f = fetched{messages: messages, next: min(reader.Offset(), to), epoch: reader.Epoch() + 1}
		}
		c, err := e.next(ctx, &f)
		if err == nil && r.Rejects && len(c.rejects) > 0 {
			err = sendRejects(ctx, r.Kafka, r.Collection, r.Partition, c.rejects)
		}
		if err == nil {
			err = use(&segment.Segment{Ref: cat.Segment(r.Partition, first), End: c.end, Batch: *c.batch})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// fetchSome fetches until the reader moves.
func fetchSome(ctx context.Context, reader *stream.Reader) ([]stream.Message, error) {
	from, start := reader.Offset(), time.Now()
	for {
		messages, err := reader.Fetch(ctx, 0)
		_, gone := errors.AsType[*stream.RangeError](err)
		if gone || reader.Offset() > from {
			return messages, err
		}
		if time.Since(start) > replayPatience || !pause.For(ctx, firstRetry) {
			return nil, cmp.Or(ctx.Err(), err, fmt.Errorf("no message came from Kafka at offset %d", from))
		}
	}
}
