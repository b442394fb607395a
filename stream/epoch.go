package stream

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/segmentio/kafka-go"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// validate checks that a leader's log is the one that the reader has been reading, once for each leader (KIP-320).
//
// Offsets cannot show that. After an unclean election the new leader lacks the last messages, and gives their
// offsets to others. But each message bears the epoch of the leader that took it. Say that the reader has read up
// to offset 100 in epoch 3. If the new leader's epoch 3 ends at 90, then its 90 to 99 are not what was read.
//
// A leader that has been replaced does not know it, and its log is short too. Its epoch gives it away.
func (r *Reader) validate(ctx context.Context, lead leader) error {
	if lead == r.validated {
		return nil
	}
	id := lead.topicID.String()
	var err error
	switch {
	case r.topicID != "" && id != "" && id != r.topicID:
		if r.offset > 0 || r.expecting {
			return r.replaced(ctx, lead, &ReplacedError{Recreated: true})
		}
	case r.epoch == noEpoch || lead.epoch == noEpoch || lead.epoch == r.epoch:
	case lead.epoch > r.epoch:
		err = r.checkEpoch(ctx, lead)
	case r.topicID != "" && id != "":
		err = refused(int16(kafka.FencedLeaderEpoch), fmt.Sprintf("the brokers know of epoch %d, and epoch %d has been read", lead.epoch, r.epoch))
	default:
		err = r.client.confirm(ctx, r.at, lead) // then it is a new topic, which only its offsets can show
	}
	if err == nil {
		r.validated, r.topicID = lead, cmp.Or(id, r.topicID)
	}
	return err
}

func (r *Reader) checkEpoch(ctx context.Context, lead leader) error {
	end, lost, err := r.client.truncatedAt(ctx, position{r.at, r.offset, lead}, r.epoch)
	if err != nil || !lost {
		return err
	}
	return r.replaced(ctx, lead, &ReplacedError{Resume: end})
}

// replaced completes e, once a second broker has confirmed the leader.
func (r *Reader) replaced(ctx context.Context, lead leader, e *ReplacedError) error {
	held, err := r.held(ctx, lead)
	if err != nil {
		return err
	}
	e.RangeError = held
	return e
}

// truncatedAt asks a leader whether it lacks any of an epoch's messages before a position, and if so from which offset on.
// A leader that cannot tell has lost nothing.
func (c *Client) truncatedAt(ctx context.Context, at position, epoch int32) (offset int64, lost bool, err error) {
	req := kmsg.NewPtrOffsetForLeaderEpochRequest()
	req.ReplicaID = consumerReplica
	req.Topics = []kmsg.OffsetForLeaderEpochRequestTopic{{Topic: at.topic, Partitions: []kmsg.OffsetForLeaderEpochRequestTopicPartition{
		{Partition: int32(at.partition), CurrentLeaderEpoch: at.leader.epoch, LeaderEpoch: epoch},
	}}}
	res, err := call[*kmsg.OffsetForLeaderEpochResponse](ctx, c, at.leader.addr, 0, req, anyVersion)
	switch {
	case errors.Is(err, errUnsupported):
		return 0, false, nil
	case err != nil:
		return 0, false, err
	case len(res.Topics) != 1 || len(res.Topics[0].Partitions) != 1:
		return 0, false, errMalformed
	}
	p := res.Topics[0].Partitions[0]
	told := p.ErrorCode == 0 && p.EndOffset >= 0 && p.LeaderEpoch <= epoch
	return p.EndOffset, told && p.EndOffset < at.offset, refused(p.ErrorCode, "")
}
