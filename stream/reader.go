package stream

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/segmentio/kafka-go"
	"github.com/segmentio/kafka-go/protocol/fetch"
)

const (
	// fetchBytes is how much a fetch asks for. A larger batch still comes whole.
	fetchBytes = 4 << 20
	// fetchPatience is short, so that a caller can deal with what it already
	// holds while a broker is down.
	fetchPatience = 250 * time.Millisecond
)

// Message is a committed Kafka record.
type Message struct {
	Partition int
	Offset    int64
	Time      time.Time
	// Value is nil for a null value. It is the caller's to keep, but shares
	// one buffer with the other messages of its fetch, and is not aligned.
	Value []byte
	// Err is set instead of Value where a whole batch is intact but cannot be
	// decoded. The message stands for that batch, and has its last offset.
	Err error
}

// Reader reads one partition in order. It is not safe for concurrent use, and
// holds nothing that needs closing.
type Reader struct {
	client    *Client
	topic     string
	partition int
	offset    int64
}

// NewReader returns a reader that starts at offset.
func (c *Client) NewReader(topic string, partition int, offset int64) *Reader {
	return &Reader{client: c, topic: topic, partition: partition, offset: offset}
}

// Offset is the offset that the next Fetch starts from. It also moves past
// aborted records and transaction markers, so it can grow with no message.
func (r *Reader) Offset() int64 { return r.offset }

// Fetch returns the next few megabytes of messages. If there are none it waits
// up to wait, and may return none. Records of aborted transactions never appear,
// nor does anything behind a transaction that is still open.
//
// A *RangeError means that the partition does not hold the reader's offset.
// After any other error the reader has not moved, and Fetch may be called again.
func (r *Reader) Fetch(ctx context.Context, wait time.Duration) ([]Message, error) {
	return r.fetch(ctx, wait, fetchPatience)
}

func (r *Reader) fetch(ctx context.Context, wait, limit time.Duration) (msgs []Message, err error) {
	err = r.client.retry(ctx, limit, func() error {
		return r.client.withLeader(ctx, r.topic, r.partition, func(addr string) (err error) {
			msgs, err = r.fetchFrom(ctx, addr, wait)
			return err
		})
	})
	if _, selfExplained := errors.AsType[*RangeError](err); err != nil && !selfExplained {
		err = fmt.Errorf("read topic %q partition %d: %w", r.topic, r.partition, err)
	}
	return msgs, err
}

func (r *Reader) fetchFrom(ctx context.Context, addr string, wait time.Duration) ([]Message, error) {
	if r.offset < 0 {
		return nil, fmt.Errorf("the offset %d is negative", r.offset)
	}
	wait = max(wait, 0)
	req := &fetch.Request{
		ReplicaID: -1, SessionEpoch: -1, IsolationLevel: readCommitted,
		MaxWaitTime: millis(wait), MinBytes: 1, MaxBytes: fetchBytes,
		Topics: []fetch.RequestTopic{{Topic: r.topic, Partitions: []fetch.RequestPartition{{
			Partition: int32(r.partition), FetchOffset: r.offset, PartitionMaxBytes: fetchBytes,
			CurrentLeaderEpoch: -1, LogStartOffset: -1,
		}}}},
	}
	var frame []byte
	if err := r.client.withConn(ctx, addr, func(cn *conn) (err error) {
		frame, err = cn.exchange(wait, req)
		return err
	}); err != nil {
		return nil, err
	}
	f, err := parseFetch(frame[frameHeader:])
	if errors.Is(err, kafka.OffsetOutOfRange) || (err == nil && f.start > r.offset) {
		return nil, r.outOfRange(ctx, addr)
	} else if err != nil {
		return nil, err
	}
	msgs, next, err := f.committed(r.partition, r.offset)
	if err != nil && next == r.offset {
		return nil, err // otherwise the next fetch meets it
	}
	r.offset = next
	return msgs, nil
}

// outOfRange finds out on which side the offset lies, which the refusal does
// not say.
func (r *Reader) outOfRange(ctx context.Context, addr string) error {
	only := append(slices.Repeat([]string{notAsked}, r.partition), addr)
	spans, err := r.client.spans(ctx, r.topic, only, readUncommitted)
	if err != nil {
		return err
	}
	span := spans[r.partition]
	if span.Start <= r.offset && r.offset <= span.End {
		return refused(int16(kafka.OffsetNotAvailable), "") // a new leader was catching up
	}
	return &RangeError{Topic: r.topic, Partition: r.partition, Offset: r.offset, Start: span.Start, End: span.End}
}

// Scan yields the committed messages that a topic holds when the scan begins,
// partition by partition. It passes over any that expire meanwhile. An error is
// the last thing it yields.
func (c *Client) Scan(ctx context.Context, topic string) iter.Seq2[Message, error] {
	return func(yield func(Message, error) bool) {
		spans, err := c.Offsets(ctx, topic)
		if err != nil {
			yield(Message{}, err)
			return
		}
		for partition, span := range spans {
			for r := c.NewReader(topic, partition, span.Start); r.offset < span.End; {
				msgs, err := r.fetch(ctx, time.Second, patience)
				if gap, ok := errors.AsType[*RangeError](err); ok && errors.Is(gap, ErrTrimmed) {
					r.offset = gap.Start
				} else if err != nil {
					yield(Message{}, err)
					return
				}
				for _, m := range msgs {
					if m.Offset < span.End && !yield(m, nil) {
						return
					}
				}
			}
		}
	}
}
