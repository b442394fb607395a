package stream

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/segmentio/kafka-go"
)

// fetchPatience is short, so that a caller can deal with what it already
// holds while a broker is down.
const fetchPatience = 250 * time.Millisecond

// Message is a committed Kafka record.
type Message struct {
	Partition int
	Offset    int64
	Time      time.Time
	// Value is nil for a null value. It is the caller's to keep, but shares
	// one buffer with the other messages of its request, and is not aligned.
	Value []byte
	// Err is set instead of Value where a whole batch is intact but cannot be
	// decoded. The message stands for that batch, and has its last offset.
	Err error
}

// Reader reads one partition in order. It is not safe for concurrent use, and
// holds nothing that needs closing.
//
// The readers of a Client that have caught up wait together, in one request to
// each broker. One that is behind makes requests of its own, so that a backlog
// comes at full speed and holds up no other partition.
type Reader struct {
	client    *Client
	topic     string
	partition int
	offset    int64
	caughtUp  bool // the last reply had nothing beyond offset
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
	from := place{topicPartition{r.topic, r.partition}, r.offset}
	if !r.caughtUp || wait <= 0 {
		msgs, err := r.fetchAlone(ctx, addr, from)
		if err != nil || r.offset > from.offset || wait <= 0 {
			return msgs, err
		}
	}

	// Unless a reply says otherwise, the next fetch goes alone. That is how a
	// caller with short waits learns of a broker that has gone silent.
	r.caughtUp = false
	answers := make(chan answer, 1)
	w := &want{place: from, addr: addr, answers: answers}
	r.client.reading.add(w)
	defer r.client.reading.remove(w)
	timer := time.NewTimer(wait)
	defer timer.Stop()
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-timer.C:
		return nil, nil
	case a := <-answers:
		if a.failure != nil {
			return nil, a.failure
		}
		msgs, err := r.advance(ctx, addr, a.fetched)
		if err != nil || r.offset > from.offset {
			return msgs, err
		}
		return r.fetchAlone(ctx, addr, from) // other partitions had filled the reply
	}
}

// fetchAlone reads what the partition has now.
func (r *Reader) fetchAlone(ctx context.Context, addr string, from place) ([]Message, error) {
	r.caughtUp = false
	reply, err := r.client.fetch(ctx, addr, []place{from}, 0, fetchBytes)
	f, answered := reply[from.topicPartition]
	if !answered {
		return nil, err
	}
	return r.advance(ctx, addr, f)
}

// advance moves the reader past a reply, and returns the messages in it.
func (r *Reader) advance(ctx context.Context, addr string, f fetched) ([]Message, error) {
	if errors.Is(f.err, kafka.OffsetOutOfRange) || (f.err == nil && f.start > r.offset) {
		return nil, r.outOfRange(ctx, addr)
	} else if f.err != nil {
		return nil, f.err
	}
	msgs, next, err := f.committed(r.partition, r.offset)
	if err != nil && next == r.offset {
		return nil, err // otherwise the next fetch meets it
	}
	r.offset, r.caughtUp = next, next >= f.end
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
