package stream

import (
	"context"
	"fmt"

	"github.com/segmentio/kafka-go/protocol/listoffsets"
)

// Span is the range of offsets that can be read in a partition.
type Span struct {
	Start int64
	// End is one past the last. It stops short of any transaction still open.
	End int64
}

// Offsets returns the span of each of a topic's partitions, in order.
func (c *Client) Offsets(ctx context.Context, topic string) ([]Span, error) {
	var spans []Span
	err := c.retry(ctx, patience, func() error {
		leaders, err := c.findLeaders(ctx, topic)
		if err == nil {
			spans, err = c.spans(ctx, topic, leaders, readCommitted)
		}
		return err
	})
	return spans, inTopic(err, "get the offsets of", topic)
}

const (
	readUncommitted, readCommitted int8  = 0, 1
	latest, earliest               int64 = -1, -2
	// notAsked in place of a leader's address leaves that partition out.
	notAsked = "-"
)

func (c *Client) spans(ctx context.Context, topic string, leaders []string, isolation int8) ([]Span, error) {
	starts, err := c.listOffsets(ctx, topic, leaders, earliest, isolation)
	if err != nil {
		return nil, err
	}
	ends, err := c.listOffsets(ctx, topic, leaders, latest, isolation)
	if err != nil {
		return nil, err
	}
	spans := make([]Span, len(leaders))
	for p := range spans {
		spans[p] = Span{Start: starts[p], End: ends[p]}
	}
	return spans, nil
}

// listOffsets returns the earliest or latest offset of each partition, with one
// request to each leader.
func (c *Client) listOffsets(ctx context.Context, topic string, leaders []string, which int64, isolation int8) ([]int64, error) {
	led := map[string][]listoffsets.RequestPartition{}
	for p, addr := range leaders {
		if addr == "" {
			return nil, fmt.Errorf("partition %d: %w", p, errNoLeader)
		} else if addr != notAsked {
			led[addr] = append(led[addr], listoffsets.RequestPartition{Partition: int32(p), CurrentLeaderEpoch: -1, Timestamp: which})
		}
	}
	offsets := make([]int64, len(leaders))
	for addr, partitions := range led {
		res, err := ask[*listoffsets.Response](ctx, c, addr, 0, &listoffsets.Request{
			ReplicaID: -1, IsolationLevel: isolation,
			Topics: []listoffsets.RequestTopic{{Topic: topic, Partitions: partitions}},
		})
		if err != nil {
			return nil, err
		}
		if len(res.Topics) != 1 || len(res.Topics[0].Partitions) != len(partitions) {
			return nil, errMalformed
		}
		for _, p := range res.Topics[0].Partitions {
			if err := refused(p.ErrorCode, ""); err != nil {
				return nil, fmt.Errorf("partition %d: %w", p.Partition, err)
			}
			if p.Partition < 0 || int(p.Partition) >= len(offsets) {
				return nil, errMalformed
			}
			offsets[p.Partition] = p.Offset
		}
	}
	return offsets, nil
}
