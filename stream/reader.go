package stream

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/segmentio/kafka-go"
	"github.com/twmb/franz-go/pkg/kbin"
)

// fetchPatience is short, so that a caller can deal with what it already
// holds while a broker is down.
const fetchPatience = 250 * time.Millisecond

// Message is a committed Kafka record.
type Message struct {
	Partition int
	Offset    int64
	Time      time.Time
	// Key and Value are nil if they are null. They are the caller's to keep, but share
	// one buffer with the other messages of their request, and are not aligned.
	Key, Value []byte
	// Err is set instead of Value where a whole batch is intact but cannot be
	// decoded. The message stands for that batch, and has its last offset.
	Err error

	headers []byte // as they were fetched
}

// Header returns the value of the last header of a name, or nil.
func (m *Message) Header(name string) (value []byte) {
	r := kbin.Reader{Src: m.headers}
	for n := r.Varint(); n > 0 && r.Ok(); n-- {
		if key, v := r.VarintBytes(), r.VarintBytes(); string(key) == name {
			value = v
		}
	}
	return value
}

// Reader reads one partition in order. It is not safe for concurrent use, and
// holds nothing that needs closing.
//
// The readers of a Client that have caught up wait together, in one request to
// each broker. One that is behind makes requests of its own, so that a backlog
// comes at full speed and holds up no other partition.
type Reader struct {
	client   *Client
	at       topicPartition
	offset   int64
	caughtUp bool // the last reply had nothing beyond offset
	gaps     bool

	topicID   string // of what has been read, if known
	epoch     int32  // of the message before offset
	expecting bool   // topicID is the caller's, and holds even before anything is read
	validated leader
}

// NewReader returns a reader that starts at offset.
func (c *Client) NewReader(topic string, partition int, offset int64) *Reader {
	return &Reader{client: c, at: topicPartition{topic, partition}, offset: offset, epoch: noEpoch}
}

// Expect says what came before the reader's offset, so that Fetch can tell if that has been replaced: the
// topic's ID from Inspect or "", and an earlier reader's Epoch or -1. Call it before Fetch.
func (r *Reader) Expect(topicID string, epoch int32) {
	r.topicID, r.epoch, r.expecting = topicID, epoch, true
}

// Epoch is the leader epoch of all the offsets that the reader last moved past, or -1 if it is not known.
func (r *Reader) Epoch() int32 { return r.epoch }

// Compacted reports whether compaction had removed any of the messages that the reader last moved past.
func (r *Reader) Compacted() bool { return r.gaps }

// Offset is the offset that the next Fetch starts from. It also moves past
// aborted records and transaction markers, so it can grow with no message.
func (r *Reader) Offset() int64 { return r.offset }

// Fetch returns the next few megabytes of messages. If there are none it waits
// up to wait, and may return none. Records of aborted transactions never appear,
// nor does anything behind a transaction that is still open.
//
// A *RangeError means that the partition does not hold the reader's offset, and a
// *ReplacedError that it no longer holds what was read. Two brokers must agree on the leader that says so.
// After any other error the reader has not moved, and Fetch may be called again.
func (r *Reader) Fetch(ctx context.Context, wait time.Duration) ([]Message, error) {
	return r.fetch(ctx, wait, fetchPatience)
}

func (r *Reader) fetch(ctx context.Context, wait, limit time.Duration) (msgs []Message, err error) {
	err = r.client.retry(ctx, limit, func() error {
		return r.client.withLeader(ctx, r.at, func(ctx context.Context, lead leader) (err error) {
			msgs, err = r.fetchFrom(ctx, lead, wait)
			return err
		})
	})
	if _, selfExplained := errors.AsType[*RangeError](err); err != nil && !selfExplained {
		err = fmt.Errorf("read topic %q partition %d: %w", r.at.topic, r.at.partition, err)
	}
	return msgs, err
}

func (r *Reader) fetchFrom(ctx context.Context, lead leader, wait time.Duration) ([]Message, error) {
	if r.offset < 0 {
		return nil, fmt.Errorf("the offset %d is negative", r.offset)
	}
	if err := r.validate(ctx, lead); err != nil {
		return nil, err
	}
	from := position{r.at, r.offset, lead}
	if !r.caughtUp || wait <= 0 {
		msgs, err := r.fetchAlone(ctx, from)
		if err != nil || r.offset > from.offset || wait <= 0 {
			return msgs, err
		}
	}

	// Unless a reply says otherwise, the next fetch goes alone. That is how a
	// caller with short waits learns of a broker that has gone silent.
	r.caughtUp = false
	results := make(chan pollResult, 1)
	w := &waiter{position: from, results: results}
	r.client.reading.add(w)
	defer r.client.reading.remove(w)
	timer := time.NewTimer(wait)
	defer timer.Stop()
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-timer.C:
		return nil, nil
	case a := <-results:
		if a.failure != nil {
			return nil, a.failure
		}
		msgs, err := r.advance(ctx, lead, a.fetched)
		if err != nil || r.offset > from.offset {
			return msgs, err
		}
		return r.fetchAlone(ctx, from) // other partitions had filled the reply
	}
}

// fetchAlone reads what the partition has now.
func (r *Reader) fetchAlone(ctx context.Context, from position) ([]Message, error) {
	r.caughtUp = false
	reply, err := r.client.fetch(ctx, from.leader.addr, []position{from}, 0, fetchBytes)
	f, answered := reply[from.topicPartition]
	if !answered {
		return nil, err
	}
	return r.advance(ctx, from.leader, f)
}

// advance moves the reader past a reply, and returns the messages in it.
func (r *Reader) advance(ctx context.Context, lead leader, f fetched) ([]Message, error) {
	if errors.Is(f.err, kafka.OffsetOutOfRange) || (f.err == nil && f.start > r.offset) {
		return nil, r.outOfRange(ctx, lead)
	} else if f.err != nil {
		return nil, f.err
	}
	got, err := f.committed(r.at.partition, r.offset)
	if err != nil && got.next == r.offset {
		return nil, err // otherwise the next fetch meets it
	}
	if got.next > r.offset {
		r.epoch, r.gaps = max(got.epoch, noEpoch), got.gaps
	}
	r.offset, r.caughtUp = got.next, got.next >= f.end
	return got.msgs, nil
}

// outOfRange finds out on which side the offset lies, which the refusal does
// not say.
func (r *Reader) outOfRange(ctx context.Context, lead leader) error {
	held, err := r.held(ctx, lead)
	if err != nil {
		return err
	}
	if held.Start <= r.offset && r.offset <= held.End {
		return refused(int16(kafka.OffsetNotAvailable), "") // a new leader was catching up
	}
	return &held
}

// held returns what a leader holds, and then confirms that it still leads.
func (r *Reader) held(ctx context.Context, lead leader) (RangeError, error) {
	spans, err := r.client.spans(ctx, r.at.topic, r.at.partition, []leader{lead}, readUncommitted)
	if err != nil {
		return RangeError{}, err
	}
	held := RangeError{Topic: r.at.topic, Partition: r.at.partition, Offset: r.offset, Start: spans[0].Start, End: spans[0].End}
	return held, r.client.confirm(ctx, r.at, lead)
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
					r.offset, r.epoch = gap.Start, noEpoch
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
