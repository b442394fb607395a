package stream

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/segmentio/kafka-go/protocol/fetch"
)

const (
	// fetchBytes is how much a fetch asks for in all. A larger batch still comes whole, if it is the first.
	fetchBytes = 4 << 20
	// maxDecodedFetch is where a fetch stops decompressing. The batches left over
	// are fetched again.
	maxDecodedFetch = 32 << 20
)

// place is where a fetch starts in one partition.
type place struct {
	topicPartition
	offset int64
}

// fetched is a broker's reply for one partition.
type fetched struct {
	err     error // the broker's refusal
	start   int64 // of the log
	end     int64 // of what is committed
	aborted []abortedTxn
	batches []byte
}

type abortedTxn struct{ producerID, first int64 }

// fetch asks the broker at addr for up to bytesEach from each place, and lets it wait for the first
// byte. A partition may be named once, and those of a topic should lie together. The reply may leave
// partitions out, which is how a broker throttles.
func (c *Client) fetch(ctx context.Context, addr string, places []place, wait time.Duration, bytesEach int32) (map[topicPartition]fetched, error) {
	req := &fetch.Request{
		ReplicaID: -1, SessionEpoch: -1, IsolationLevel: readCommitted,
		MaxWaitTime: millis(wait), MinBytes: 1, MaxBytes: fetchBytes,
	}
	for i, p := range places {
		if i == 0 || p.topic != places[i-1].topic {
			req.Topics = append(req.Topics, fetch.RequestTopic{Topic: p.topic})
		}
		topic := &req.Topics[len(req.Topics)-1]
		topic.Partitions = append(topic.Partitions, fetch.RequestPartition{
			Partition: int32(p.partition), FetchOffset: p.offset, PartitionMaxBytes: bytesEach,
			CurrentLeaderEpoch: -1, LogStartOffset: -1,
		})
	}
	var frame []byte
	err := c.inTurn(ctx, addr, wait, req.ApiKey(), func(cn *conn) (err error) {
		frame, err = cn.exchange(wait, req)
		return err
	})
	if err != nil {
		return nil, err
	}
	return parseFetch(frame[frameHeader:])
}

// parseFetch reads the body of a version 10 Fetch reply.
func parseFetch(body []byte) (map[topicPartition]fetched, error) {
	c := cursor{rest: body}
	c.take(4) // throttle time
	if err := refused(int16(c.fixed(2)), ""); err != nil {
		return nil, err
	}
	c.take(4) // session
	reply := map[topicPartition]fetched{}
	for topics := c.fixed(4); topics > 0 && !c.short; topics-- {
		topic := string(c.take(c.fixed(2)))
		for partitions := c.fixed(4); partitions > 0 && !c.short; partitions-- {
			partition := int(c.fixed(4))
			reply[topicPartition{topic, partition}] = parseFetched(&c)
		}
	}
	if c.short {
		return nil, errMalformed
	}
	return reply, nil
}

func parseFetched(c *cursor) (f fetched) {
	f.err = refused(int16(c.fixed(2)), "")
	c.take(8) // high watermark
	f.end, f.start = c.fixed(8), c.fixed(8)
	for n := c.fixed(4); n > 0 && !c.short; n-- {
		f.aborted = append(f.aborted, abortedTxn{producerID: c.fixed(8), first: c.fixed(8)})
	}
	slices.SortFunc(f.aborted, func(a, b abortedTxn) int { return cmp.Compare(a.first, b.first) })
	f.batches = c.nullable(c.fixed(4))
	return f
}

// committed returns the committed messages from offset on, and the offset to
// fetch next. Both hold even with an error, which is about the batch at next.
func (f fetched) committed(partition int, offset int64) (msgs []Message, next int64, err error) {
	aborting := map[int64]bool{} // producers whose current transaction will be aborted
	data, decoded := f.batches, 0
	for next = offset; decoded < maxDecodedFetch || next == offset; {
		var b *batch
		b, data, err = cutBatch(data)
		if b == nil {
			break
		}
		for ; len(f.aborted) > 0 && f.aborted[0].first <= b.last; f.aborted = f.aborted[1:] {
			aborting[f.aborted[0].producerID] = true
		}
		switch {
		case b.attributes&attrControl != 0:
			abort, err := b.endsAbort()
			if err != nil {
				return msgs, next, fmt.Errorf("the transaction marker at offset %d: %w", b.first, err)
			} else if abort {
				delete(aborting, b.producerID)
			}
		case b.attributes&attrTransactional != 0 && aborting[b.producerID], b.last < next:
			// Nothing in it is for us.
		default:
			var size int
			msgs, size = b.appendMessages(msgs, partition, next)
			decoded += size
		}
		next = max(next, b.last+1)
	}
	return msgs, next, err
}

// appendMessages adds b's records from offset on. The checksum was good, so if
// they cannot be decoded they never will be: one message then stands for all.
func (b *batch) appendMessages(msgs []Message, partition int, offset int64) ([]Message, int) {
	before := len(msgs)
	size, err := b.records(func(at, millis int64, _, value []byte) {
		if at >= offset {
			msgs = append(msgs, Message{Partition: partition, Offset: at, Time: time.UnixMilli(millis), Value: value})
		}
	})
	if err != nil {
		msgs = append(msgs[:before], Message{
			Partition: partition, Offset: b.last, Time: time.UnixMilli(b.maxTime),
			Err: fmt.Errorf("the Kafka batch of offsets %d to %d cannot be read: %w", b.first, b.last, err),
		})
	}
	return msgs, size
}
