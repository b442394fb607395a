package stream

import (
	"context"

	"github.com/segmentio/kafka-go/protocol/offsetcommit"
)

// noGeneration marks a commit as coming from outside the group.
const noGeneration = -1

// Commit records next as the group's offset in the partition, for lag monitors.
// Nothing in this package reads it back. It tries once, and fails if the group
// has moved on without this member.
func (cl *Claim) Commit(ctx context.Context, next int64) error {
	return topicError(cl.member.commit(ctx, cl.Partition, []int64{next}), "commit an offset in", cl.member.group.Topic)
}

// Commit records a group's offset in each partition, for lag monitors, without
// joining the group. It fails if the group has members.
func (c *Client) Commit(ctx context.Context, g Group, next []int64) error {
	m := member{client: c, group: g, generation: noGeneration}
	err := c.retry(ctx, patience, func() error {
		if err := m.findCoordinator(ctx); err != nil {
			return err
		}
		return m.commit(ctx, 0, next)
	})
	return topicError(err, "commit offsets in", g.Topic)
}

// commit records the offsets of the partitions from first on.
func (m *member) commit(ctx context.Context, first int, next []int64) error {
	topic := offsetcommit.RequestTopic{Name: m.group.Topic}
	for i, offset := range next {
		topic.Partitions = append(topic.Partitions, offsetcommit.RequestPartition{
			PartitionIndex: int32(first + i), CommittedOffset: offset, CommittedLeaderEpoch: -1,
		})
	}
	res, err := ask[*offsetcommit.Response](ctx, m.client, m.addr, 0, &offsetcommit.Request{
		GroupID: m.group.ID, GenerationID: m.generation, MemberID: m.id, RetentionTimeMs: -1,
		Topics: []offsetcommit.RequestTopic{topic},
	})
	if err != nil {
		return err
	}
	if len(res.Topics) != 1 || len(res.Topics[0].Partitions) != len(next) {
		return errMalformed
	}
	for _, p := range res.Topics[0].Partitions {
		if err := refused(p.ErrorCode, ""); err != nil {
			return err
		}
	}
	return nil
}
