package stream

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"
)

const (
	// fetchBytes is how much a fetch asks for in all. A larger batch still comes whole, if it is the first.
	fetchBytes = 4 << 20
	// maxDecodedFetch is where a fetch stops decompressing. The batches left over
	// are fetched again.
	maxDecodedFetch = 32 << 20
	// lastFetchByName is the last version that does not need topic ids.
	lastFetchByName = 12
)

// position is where a fetch starts in one partition, and whom it takes for the leader.
type position struct {
	topicPartition
	offset int64
	leader leader
}

// fetched is a broker's reply for one partition.
type fetched struct {
	err     error // the broker's refusal
	start   int64 // of the log, or -1 if the broker does not say
	end     int64 // of what is committed
	aborted []abortedTxn
	batches []byte
}

type abortedTxn = kmsg.FetchResponseTopicPartitionAbortedTransaction

// fetch asks the broker at addr for up to bytesEach from each position, and lets it wait for the first
// byte. A partition may be named once, and those of a topic should lie together. The reply may leave
// partitions out, which is how a broker throttles.
//
// The broker refuses a position whose epoch or topic id is not its own. So a reply is from the very log that
// the reader has validated.
func (c *Client) fetch(ctx context.Context, addr string, positions []position, wait time.Duration, bytesEach int32) (map[topicPartition]fetched, error) {
	req := kmsg.NewPtrFetchRequest()
	req.ReplicaID, req.SessionEpoch, req.IsolationLevel = consumerReplica, -1, readCommitted
	req.MaxWaitMillis, req.MinBytes, req.MaxBytes = millis(wait), 1, fetchBytes
	newest, names := int16(anyVersion), map[topicID]string{}
	for i, p := range positions {
		if id := p.leader.topicID; i == 0 || p.topic != positions[i-1].topic || id != positions[i-1].leader.topicID {
			req.Topics = append(req.Topics, kmsg.FetchRequestTopic{Topic: p.topic, TopicID: id})
			names[id] = p.topic
			if !id.known() {
				newest = lastFetchByName
			}
		}
		partition := kmsg.NewFetchRequestTopicPartition()
		partition.Partition, partition.CurrentLeaderEpoch = int32(p.partition), p.leader.epoch
		partition.FetchOffset, partition.PartitionMaxBytes = p.offset, bytesEach
		topic := &req.Topics[len(req.Topics)-1]
		topic.Partitions = append(topic.Partitions, partition)
	}
	res, err := call[*kmsg.FetchResponse](ctx, c, addr, wait, req, newest)
	if err != nil {
		return nil, err
	}
	if err := refused(res.ErrorCode, ""); err != nil {
		return nil, err
	}
	reply := make(map[topicPartition]fetched, len(positions))
	for _, topic := range res.Topics {
		for _, p := range topic.Partitions {
			reply[topicPartition{cmp.Or(topic.Topic, names[topic.TopicID]), int(p.Partition)}] = newFetched(p)
		}
	}
	return reply, nil
}

func newFetched(p kmsg.FetchResponseTopicPartition) fetched {
	f := fetched{err: refused(p.ErrorCode, ""), start: p.LogStartOffset, end: p.LastStableOffset, aborted: p.AbortedTransactions, batches: p.RecordBatches}
	if f.end < 0 { // a service without transactions
		f.end = p.HighWatermark
	}
	slices.SortFunc(f.aborted, func(a, b abortedTxn) int { return cmp.Compare(a.FirstOffset, b.FirstOffset) })
	return f
}

// offsetRun is a run of a partition's offsets, up to next.
type offsetRun struct {
	msgs  []Message
	next  int64
	epoch int32
	gaps  bool // some of the offsets have no record
}

// committed returns the committed messages from offset on. They hold even with an error, which is about the
// batch at next. It ends where the leader epoch changes, so that one epoch holds for all the offsets passed.
func (f fetched) committed(partition int, offset int64) (p offsetRun, err error) {
	aborting := map[int64]bool{} // producers whose current transaction will be aborted
	data, decoded := f.batches, 0
	for p.next = offset; decoded < maxDecodedFetch || p.next == offset; {
		var b *batch
		b, data, err = cutBatch(data)
		if b == nil || (p.next > offset && b.PartitionLeaderEpoch != p.epoch) {
			break
		}
		for ; len(f.aborted) > 0 && f.aborted[0].FirstOffset <= b.lastOffset(); f.aborted = f.aborted[1:] {
			aborting[f.aborted[0].ProducerID] = true
		}
		switch {
		case b.Attributes&attrControl != 0:
			abort, err := b.isAbortMarker()
			if err != nil {
				return p, fmt.Errorf("the transaction marker at offset %d: %w", b.FirstOffset, err)
			} else if abort {
				delete(aborting, b.ProducerID)
			}
		case b.Attributes&attrTransactional != 0 && aborting[b.ProducerID], b.lastOffset() < p.next:
			// Nothing in it is for us.
		default:
			var size int
			p.msgs, size = b.appendMessages(p.msgs, partition, p.next)
			decoded += size
		}
		p.gaps = p.gaps || b.lastOffset() >= p.next && (b.FirstOffset > p.next || b.NumRecords <= b.LastOffsetDelta)
		p.next, p.epoch = max(p.next, b.lastOffset()+1), b.PartitionLeaderEpoch
	}
	return p, err
}

// appendMessages adds b's records from offset on. The checksum was good, so if
// they cannot be decoded they never will be: one message then stands for all.
func (b *batch) appendMessages(msgs []Message, partition int, offset int64) ([]Message, int) {
	more, size, err := b.messages(msgs, partition, offset)
	if err != nil {
		err = fmt.Errorf("the Kafka batch of offsets %d to %d cannot be read: %w", b.FirstOffset, b.lastOffset(), err)
		return append(msgs, Message{Partition: partition, Offset: b.lastOffset(), Time: time.UnixMilli(b.MaxTimestamp), Err: err}), size
	}
	return more, size
}
