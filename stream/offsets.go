package stream

import (
	"context"
	"fmt"
	"time"

	"github.com/segmentio/kafka-go/protocol/listoffsets"
)

// Span is the range of offsets that can be read in a partition.
type Span struct {
	Start int64
	// End is one past the last. It stops short of any transaction still open.
	End int64
}

// Offsets returns the span of each of a topic's partitions, in order, as their present leaders give them.
func (c *Client) Offsets(ctx context.Context, topic string) (spans []Span, err error) {
	err = c.withTopic(ctx, topic, func(l layout, _ clusterMetadata) (err error) {
		spans, err = c.spans(ctx, topic, 0, l.leaders, readCommitted)
		return err
	})
	return spans, topicError(err, "get the offsets of", topic)
}

// HighWatermarks returns the end of what has been written to each partition. Where that is past
// the End of its Span, a transaction is open and holds back the rest.
func (c *Client) HighWatermarks(ctx context.Context, topic string) ([]int64, error) {
	return c.offsetsAt(ctx, topic, latest)
}

// OffsetsSince returns each partition's first offset with a timestamp of t or later, or -1 where there is none.
func (c *Client) OffsetsSince(ctx context.Context, topic string, t time.Time) ([]int64, error) {
	return c.offsetsAt(ctx, topic, max(t.UnixMilli(), 0))
}

func (c *Client) offsetsAt(ctx context.Context, topic string, which int64) (offsets []int64, err error) {
	err = c.retry(ctx, patience, func() (err error) {
		l, current := c.metadata.current(topic)
		if !current {
			if l, _, err = c.find(ctx, topic); err != nil {
				return err
			}
		}
		offsets, err = c.listOffsets(ctx, topic, 0, l.leaders, which, readUncommitted)
		return err
	})
	return offsets, topicError(err, "get the offsets of", topic)
}

const (
	readUncommitted, readCommitted int8  = 0, 1
	latest, earliest               int64 = -1, -2
	// consumerReplica is the replica id of a client that is not a broker.
	consumerReplica = -1
)

func (c *Client) spans(ctx context.Context, topic string, first int, leaders []leader, isolation int8) ([]Span, error) {
	starts, err := c.listOffsets(ctx, topic, first, leaders, earliest, isolation)
	if err != nil {
		return nil, err
	}
	ends, err := c.listOffsets(ctx, topic, first, leaders, latest, isolation)
	if err != nil {
		return nil, err
	}
	spans := make([]Span, len(leaders))
	for p := range spans {
		spans[p] = Span{Start: starts[p], End: ends[p]}
	}
	return spans, nil
}

// listOffsets returns an offset for each of the partitions from first on, with one request to each leader.
// Which is earliest, latest or a timestamp.
func (c *Client) listOffsets(ctx context.Context, topic string, first int, leaders []leader, which int64, isolation int8) ([]int64, error) {
	led := map[string][]listoffsets.RequestPartition{}
	for i, lead := range leaders {
		if lead.addr == "" {
			c.metadata.invalidate(topic)
			return nil, fmt.Errorf("partition %d: %w", first+i, errNoLeader)
		}
		led[lead.addr] = append(led[lead.addr], listoffsets.RequestPartition{Partition: int32(first + i), CurrentLeaderEpoch: lead.epoch, Timestamp: which})
	}
	offsets := make([]int64, len(leaders))
	for _, partitions := range led {
		req := &listoffsets.Request{
			ReplicaID: consumerReplica, IsolationLevel: isolation,
			Topics: []listoffsets.RequestTopic{{Topic: topic, Partitions: partitions}},
		}
		one := int(partitions[0].Partition)
		err := c.whileLeading(ctx, topicPartition{topic, one}, leaders[one-first], func(ctx context.Context, lead leader) error {
			res, err := ask[*listoffsets.Response](ctx, c, lead.addr, 0, req)
			if err != nil {
				return err
			}
			return copyOffsets(offsets, first, res, len(partitions))
		})
		if err != nil {
			return nil, err
		}
	}
	return offsets, nil
}

func copyOffsets(offsets []int64, first int, res *listoffsets.Response, count int) error {
	if len(res.Topics) != 1 || len(res.Topics[0].Partitions) != count {
		return errMalformed
	}
	for _, p := range res.Topics[0].Partitions {
		if err := refused(p.ErrorCode, ""); err != nil {
			return fmt.Errorf("partition %d: %w", p.Partition, err)
		}
		i := int(p.Partition) - first
		if i < 0 || i >= len(offsets) {
			return errMalformed
		}
		offsets[i] = p.Offset
	}
	return nil
}
