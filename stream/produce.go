package stream

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/segmentio/kafka-go"
	"github.com/segmentio/kafka-go/protocol"
	"github.com/segmentio/kafka-go/protocol/initproducerid"
	"github.com/segmentio/kafka-go/protocol/produce"
	"github.com/segmentio/kafka-go/protocol/rawproduce"
)

// producer is an identity under which Kafka numbers our batches and drops any
// that it has seen. Without it, a delayed first attempt could land after a
// later delete and bring a row back. Each is used by one call at a time.
type producer struct {
	id        int64 // noProducer where the cluster grants none
	epoch     int16
	sequences map[topicPartition]int32
}

const (
	noProducer = -1
	// replicationTimeout is how long a leader may wait for its followers. With requestTimeout on top, it leaves
	// patience room for a second attempt. One that times out keeps its place in the log.
	replicationTimeout = 5 * time.Second
)

type topicPartition struct {
	topic     string
	partition int
}

// Record is a value to produce, with its key. Nil is null.
type Record struct{ Key, Value []byte }

// size bounds what the record takes in a batch.
func (r Record) size() int { return maxRecordOverhead + len(r.Key) + len(r.Value) }

// Unkeyed returns a record with a null key for each value.
func Unkeyed(values ...[]byte) []Record {
	records := make([]Record, len(values))
	for i, v := range values {
		records[i].Value = v
	}
	return records
}

// Produce appends records to a partition, in order, and returns the offset after
// the last once every in-sync replica has it. Its own retries never write a
// record twice. After an error, any leading part of records may have been written.
//
// Calls that run at the same time are not ordered among themselves.
func (c *Client) Produce(ctx context.Context, topic string, partition int, records ...Record) (next int64, err error) {
	if len(records) == 0 {
		return 0, topicError(errors.New("no value is given"), "write to", topic)
	}
	limit := kafkaMaxMessageBytes
	for len(records) > 0 {
		n, size := fitBatch(records, limit)
		next, err = c.produceBatch(ctx, topicPartition{topic, partition}, records[:n], size)
		switch tooLarge := isAny(err, kafka.MessageSizeTooLarge, kafka.RecordListTooLarge); {
		case err == nil:
			records = records[n:]
		case tooLarge && n > 1:
			limit = size / 2
		case tooLarge:
			return 0, topicError(fmt.Errorf("%w: it has %d bytes", ErrTooLarge, len(records[0].Key)+len(records[0].Value)), "write to", topic)
		default:
			return 0, topicError(err, "write to", topic)
		}
	}
	return next, nil
}

// fitBatch returns how many records, at least one, fit in a batch of limit
// bytes, and a bound on that batch's size.
func fitBatch(records []Record, limit int) (n, size int) {
	size = batchHeader
	for _, r := range records {
		if n > 0 && size+r.size() > limit {
			break
		}
		n, size = n+1, size+r.size()
	}
	return n, size
}

func (c *Client) produceBatch(ctx context.Context, to topicPartition, records []Record, size int) (next int64, err error) {
	if size > maxReply {
		return 0, kafka.MessageSizeTooLarge
	}
	p, now := c.takeProducer(), time.Now()
	send := func(ctx context.Context, lead leader) (err error) {
		if p == nil {
			if p, err = c.newProducer(ctx, lead.addr); err != nil {
				return err
			}
		}
		res, err := ask[*produce.Response](ctx, c, lead.addr, replicationTimeout+transferTime(size), &rawproduce.Request{
			Acks: int16(kafka.RequireAll), Timeout: millis(replicationTimeout),
			Topics: []rawproduce.RequestTopic{{Topic: to.topic, Partitions: []rawproduce.RequestPartition{{
				Partition: int32(to.partition),
				RecordSet: protocol.RawRecordSet{Reader: encodeBatch(records, now, p.id, p.epoch, p.sequences[to])},
			}}}},
		})
		if err != nil {
			return err
		}
		if len(res.Topics) != 1 || len(res.Topics[0].Partitions) != 1 {
			return errMalformed
		}
		part := res.Topics[0].Partitions[0]
		if part.ErrorCode == 0 && part.BaseOffset < 0 {
			return errMalformed
		}
		next = part.BaseOffset + int64(len(records))
		return refused(part.ErrorCode, part.ErrorMessage)
	}
	attempt := func() error { return c.withLeader(ctx, to, send) }

	err = c.retry(ctx, patience, attempt)
	if isAny(err, kafka.UnknownProducerId, kafka.OutOfOrderSequenceNumber, kafka.InvalidProducerEpoch) {
		// The broker has forgotten this identity, as after a long pause or
		// when the topic was re-created, and has refused the batch.
		p = nil
		err = c.retry(ctx, patience, attempt)
	}
	if err != nil {
		return 0, err // p is dropped, since its next number is now unknown
	}
	if p.id == noProducer && len(p.sequences) == 0 {
		c.log.Warn("Kafka grants no producer id, so a retried write may be stored twice; allow IdempotentWrite on the cluster")
	}
	if sequence := int64(p.sequences[to]) + int64(len(records)); sequence < math.MaxInt32/2 {
		p.sequences[to] = int32(sequence)
		c.mu.Lock()
		c.producers = append(c.producers, p)
		c.mu.Unlock()
	}
	return next, nil
}

// takeProducer returns nil if none is free.
func (c *Client) takeProducer() *producer {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.producers) == 0 {
		return nil
	}
	p := c.producers[len(c.producers)-1]
	c.producers = c.producers[:len(c.producers)-1]
	return p
}

func (c *Client) newProducer(ctx context.Context, addr string) (*producer, error) {
	res, err := ask[*initproducerid.Response](ctx, c, addr, 0, &initproducerid.Request{TransactionTimeoutMs: math.MaxInt32})
	if err != nil {
		return nil, err
	}
	p := &producer{id: res.ProducerID, epoch: res.ProducerEpoch, sequences: map[topicPartition]int32{}}
	if err := refused(res.ErrorCode, ""); errors.Is(err, kafka.ClusterAuthorizationFailed) {
		// Before Kafka 2.8 an identity takes a cluster-wide right.
		p.id, p.epoch = noProducer, -1
	} else if err != nil {
		return nil, err
	}
	return p, nil
}
