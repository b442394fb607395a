package ingest

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/stream"
)

// clockMargin is the part of a topic's retention that is left for the brokers' clocks to differ from ours.
const clockMargin = 0.1

// tombstoneWatch notices when compaction may have removed a tombstone that deletes a stored row.
//
// Compaction first removes the older messages of a tombstone's key, and no sooner than the topic's
// delete.retention.ms later the tombstone itself. Nothing is left of it but a gap in the offsets, and most gaps are
// harmless: they are rows that a later message replaces. A gap is known to be harmless until that retention has
// passed since any of these:
//
//   - the time of the message before it, since what is missing was written later;
//   - the collection's creation, since no row had been read by then;
//   - a moment when Kafka still had every message that has been read, so that none of them had been deleted.
//
// The last takes a pass over those messages. It is what lets a first read of an old topic take as long as it needs.
type tombstoneWatch struct {
	kafka     *stream.Client
	cat       *collection.Catalog
	partition int
	read      int64 // messages, each of which is one write or one reject
	since     time.Time
}

func newTombstoneWatch(kafka *stream.Client, cat *collection.Catalog, partition int, from collection.Position) *tombstoneWatch {
	w := &tombstoneWatch{kafka: kafka, cat: cat, partition: partition, read: from.Writes + from.Rejected}
	if !cat.Inherited() {
		w.since = cat.Created
	}
	w.saw(time.UnixMilli(from.Stamp))
	return w
}

// saw takes in a time that no unread message is older than. One in the future is from a wrong clock.
func (w *tombstoneWatch) saw(t time.Time) {
	if t.After(w.since) && t.Before(time.Now()) {
		w.since = t
	}
}

// check judges a fetch that has moved a reader on from an offset. It returns a *stopError if deletes may have been
// missed, and can be called again after any other error.
func (w *tombstoneWatch) check(ctx context.Context, from int64, r *stream.Reader, messages []stream.Message) (err error) {
	if !w.cat.Keyed {
		return nil
	}
	if r.Compacted() {
		err = w.checkGap(ctx, from)
	}
	if _, stopped := errors.AsType[*stopError](err); err != nil && !stopped {
		return err
	}
	w.read += int64(len(messages))
	if len(messages) > 0 {
		w.saw(messages[len(messages)-1].Time)
	}
	return err
}

func (w *tombstoneWatch) checkGap(ctx context.Context, from int64) error {
	now := time.Now()
	topic, err := w.kafka.Describe(ctx, w.cat.Topic, true)
	if err != nil || now.Sub(w.since).Seconds() < (1-clockMargin)*topic.DeleteRetention.Seconds() {
		return err
	}
	held, err := w.countUpTo(ctx, from)
	if err != nil {
		return err
	}
	// Either there is nothing to delete or the operator is told, so what came before is settled.
	w.since = now
	if held == w.read {
		return nil
	}
	return &stopError{collection.Stop{Partition: w.partition, Offset: from, MissedDeletes: true, Reason: fmt.Sprintf(
		"topic %s partition %d was compacted past offset %d while ingest was away for longer than tombstones are kept "+
			"(delete.retention.ms=%d), so deletes may have been missed; read the topic into a new collection, "+
			"or run ingest with --skip-gaps to go on with rows that may have been deleted",
		w.cat.Topic, w.partition, from, topic.DeleteRetention.Milliseconds())}}
}

// countUpTo counts the collection's messages that Kafka still has before an offset.
func (w *tombstoneWatch) countUpTo(ctx context.Context, end int64) (n int64, _ error) {
	r := w.kafka.NewReader(w.cat.Topic, w.partition, max(w.cat.Start.At(w.partition).Offset, 0))
	for w.read > 0 && r.Offset() < end {
		messages, err := fetchSome(ctx, r)
		if _, trimmed := errors.AsType[*stream.RangeError](err); trimmed {
			break
		} else if err != nil {
			return 0, err
		}
		for _, m := range messages {
			if m.Offset < end {
				n++
			}
		}
	}
	return n, nil
}
