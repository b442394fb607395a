package ingest

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"iter"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/message"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/stream"
)

// Reject says where refused input lies in the collection's topic, and why it was refused.
type Reject struct {
	Partition int           `json:"partition"`
	Offset    int64         `json:"offset"`
	Row       int           `json:"row"`
	ID        string        `json:"id,omitempty"`
	Reason    string        `json:"reason"`
	Cause     message.Cause `json:"cause,omitempty"`
}

// rejectMessage is a value in the rejects topic, which collections that share a topic also share.
type rejectMessage struct {
	Reject
	Collection  string `json:"collection"`
	Incarnation string `json:"incarnation"`
}

func (r Reject) encode(cat *collection.Catalog) []byte {
	// A reject that is too large to send would halt its partition.
	r.ID, r.Reason = protocol.Shorten(r.ID), protocol.Shorten(r.Reason)
	value, _ := json.Marshal(rejectMessage{r, cat.Name, cat.ID}) // strings and integers always marshal
	return value
}

// sendRejects makes the rejects topic if it is missing. One partition of it takes all of ours, in order.
func sendRejects(ctx context.Context, kafka *stream.Client, c *collection.Collection, partition int, values [][]byte) error {
	topic := c.Catalog().RejectsTopic()
	partitions, err := kafka.Partitions(ctx, topic)
	if errors.Is(err, stream.ErrNoTopic) {
		if _, err := c.Refresh(ctx); err != nil { // a drop deletes the topic
			return err
		}
		partitions, err = 1, kafka.CreateTopic(ctx, topic, stream.TopicOptions{Partitions: 1, Durable: true})
	}
	if err != nil && !errors.Is(err, stream.ErrTopicExists) {
		return err
	}
	_, err = kafka.Produce(ctx, topic, partition%partitions, stream.Unkeyed(values...)...)
	return err
}

// longRun is how many messages in a row a partition must reject to be a problem, if the collection has rows. Fewer
// may be one producer's slip, which the count of rejects shows.
const longRun = 20

// rejectRun describes some messages of a partition by the run at their end that gave nothing but rejects.
type rejectRun struct {
	wrote  bool // a message before the run gave a row
	length int
	first  int64 // the run's first offset
	reason string
}

// extend takes in the messages that come next.
func (r *rejectRun) extend(next rejectRun) {
	switch {
	case next.wrote:
		*r = next
	case next.length == 0:
	case r.length == 0:
		r.length, r.first, r.reason = next.length, next.first, next.reason
	default:
		r.length, r.reason = r.length+next.length, next.reason
	}
}

// markRejecting keeps the catalog's record of the partition's run of rejects true of the log up to end.
func (p *partition) markRejecting(ctx context.Context, end collection.Position) error {
	run := p.rejected
	mark := collection.Rejecting{Partition: p.number, First: run.first, Long: run.length >= longRun, Reason: protocol.Shorten(run.reason)}
	if old, ok := p.c.Catalog().RejectingIn(p.number); ok && !run.wrote { // it began under an earlier worker
		mark.First, mark.Long, mark.Reason = old.First, old.Long || mark.Long, cmp.Or(mark.Reason, old.Reason)
	}
	if !mark.Long && end.Writes > 0 {
		mark.Reason = ""
	}
	return p.c.MarkRejecting(ctx, mark)
}

// Rejects yields each of a collection's rejects that Kafka still holds, once. An error is the last thing it yields.
func Rejects(ctx context.Context, kafka *stream.Client, cat *collection.Catalog) iter.Seq2[Reject, error] {
	return func(yield func(Reject, error) bool) {
		type place struct {
			partition, row int
			offset         int64
		}
		seen := make(map[place]bool)
		for m, err := range kafka.Scan(ctx, cat.RejectsTopic()) {
			if err != nil {
				if !errors.Is(err, stream.ErrNoTopic) {
					yield(Reject{}, err)
				}
				return
			}
			var r rejectMessage
			if json.Unmarshal(m.Value, &r) != nil || r.Incarnation != cat.ID {
				continue
			}
			if at := (place{r.Partition, r.Row, r.Offset}); !seen[at] {
				seen[at] = true
				if !yield(r.Reject, nil) {
					return
				}
			}
		}
	}
}
