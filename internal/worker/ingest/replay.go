package ingest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/stream"
)

// Replay reads offsets that ingest has read before, and encodes them as it did. The rows have no keys.
type Replay struct {
	Kafka      *stream.Client
	Collection *collection.Collection
	Partition  int
	// Rejects has refused input sent to the rejects topic, for offsets that ingest may not have got to.
	Rejects bool
}

// replayPatience is how long Kafka may give nothing. A replay is of offsets that it is known to hold.
const replayPatience = 30 * time.Second

// Run passes use the messages from a position up to an offset, in batches, each with the position after it.
// The last ends at that offset.
func (r Replay) Run(ctx context.Context, pos collection.Position, to int64, use func(collection.Position, *collection.Batch) error) error {
	cat := r.Collection.Catalog()
	reader := NewReader(r.Kafka, cat, r.Partition, pos)
	tombstones := newTombstoneWatch(r.Kafka, cat, r.Partition, pos)
	for pos.Offset < to {
		messages, err := fetchSome(ctx, reader)
		if err == nil {
			err = tombstones.check(ctx, pos.Offset, reader, messages)
		}
		if err != nil {
			return err
		}
		pos.Epoch = reader.Epoch() + 1
		for len(messages) > 0 && messages[len(messages)-1].Offset >= to {
			messages = messages[:len(messages)-1]
		}
		for next := min(reader.Offset(), to); pos.Offset < next; {
			c := &chunk{batch: cat.NewBatch(sizeHint(messages))}
			for ; len(messages) > 0 && c.size < chunkBytes; messages = messages[1:] {
				c.add(cat, r.Partition, &pos, messages[0], func([]index.Row) {})
			}
			if len(messages) == 0 {
				pos.Offset = next
			}
			if err := r.sendRejects(ctx, c.rejects); err != nil {
				return err
			}
			if err := use(pos, c.batch); err != nil {
				return err
			}
		}
	}
	return nil
}

func (r Replay) sendRejects(ctx context.Context, values [][]byte) error {
	if !r.Rejects || len(values) == 0 {
		return nil
	}
	return sendRejects(ctx, r.Kafka, r.Collection, r.Partition, values)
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
