package repair

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/collection/segment"
	"github.com/cairn-search/cairn/internal/worker/ingest"
	"github.com/cairn-search/cairn/stream"
)

// notInKafka says why Kafka cannot give back messages that the log had. Any other error says nothing about that.
type notInKafka string

func (l notInKafka) Error() string { return string(l) }

func notInKafkaf(format string, args ...any) error { return notInKafka(fmt.Sprintf(format, args...)) }

// isNotInKafka is also true of offsets that Kafka trimmed during a replay.
func isNotInKafka(err error) bool {
	return errors.As(err, new(notInKafka)) || errors.As(err, new(*stream.RangeError))
}

// held returns the offsets that Kafka holds of a partition.
func (r *round) held(ctx context.Context, partition int) (stream.Span, error) {
	kafka, err := r.Kafka()
	if err != nil {
		return stream.Span{}, err
	}
	spans, err := kafka.Offsets(ctx, r.cat.Topic)
	if errors.Is(err, stream.ErrNoTopic) || err == nil && partition >= len(spans) {
		return stream.Span{}, notInKafkaf("Kafka has no partition %d of topic %s", partition, r.cat.Topic)
	} else if err != nil {
		return stream.Span{}, err
	}
	return spans[partition], nil
}

// replayer returns a partition's replay, once it is clear that Kafka holds the offsets.
func (r *round) replayer(ctx context.Context, partition int, from, to int64) (*ingest.Replay, error) {
	span, err := r.held(ctx, partition)
	if err != nil {
		return nil, err
	}
	if from < to && (from < span.Start || to > span.End) {
		return nil, notInKafkaf("that takes offsets %d to %d of partition %d, and Kafka's now start at %d and end before %d",
			from, to-1, partition, span.Start, span.End)
	}
	if stop, ok := r.cat.Stopped(partition); ok && stop.Rewound && to > stop.Resume {
		return nil, notInKafkaf("Kafka has lost the messages of partition %d from offset %d on", partition, stop.Resume)
	}
	kafka, err := r.Kafka()
	return &ingest.Replay{Kafka: kafka, Collection: r.c, Partition: partition, Registry: r.Registry}, err
}

// checkEnd compares where a replay has led with what the store recorded there. That has the highest timestamp
// so far, to the millisecond, so other messages at the same offsets would hardly agree.
func checkEnd(partition int, replayed, recorded collection.Position) error {
	same := recorded
	same.Stamp, same.Ahead, same.Epoch = replayed.Stamp, replayed.Ahead, replayed.Epoch
	if replayed == same && replayed.Timestamp() == recorded.Timestamp() {
		return nil
	}
	describe := func(p collection.Position) string {
		return fmt.Sprintf("%d writes, %d rejects and the stamp %d", p.Writes, p.Rejected, p.Timestamp())
	}
	advice := ""
	if replayed.Rejected > recorded.Rejected {
		advice = "; if ingest has a --schema-registry, give the same here"
	}
	return notInKafkaf("Kafka's messages before offset %d of partition %d are not those that were stored: they come to %s, and the log to %s%s",
		recorded.Offset, partition, describe(replayed), describe(recorded), advice)
}

// replayTrimmed reads from Kafka all that clean-up has taken from the log, and gives it to a shard, which may be nil.
func (r *round) replayTrimmed(ctx context.Context, s *collection.Shard) error {
	if r.cat.Inherited() {
		return notInKafkaf("the collection has rows that Kafka lost before an earlier repair")
	}
	for partition, trimmed := range r.cat.Trimmed {
		pos := r.cat.Start.At(partition)
		if pos.Offset == trimmed.Offset {
			continue
		}
		messages, err := r.replayer(ctx, partition, pos.Offset, trimmed.Offset)
		if err != nil {
			return err
		}
		r.Build.Progress("reading Kafka", -1)
		messages.LastStamp = trimmed.Stamp
		err = messages.Run(ctx, pos, trimmed.Offset, func(seg *segment.Segment) error {
			pos = seg.End
			if s == nil {
				return nil
			}
			return s.Replay(seg)
		})
		if err = cmp.Or(err, checkEnd(partition, pos, trimmed)); err != nil {
			return err
		}
	}
	return nil
}
