package ingest

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/stream"
)

// stopError means that reading on would lose rows or mix them up.
type stopError struct{ collection.Stop }

func (e *stopError) Error() string { return e.Reason }

// errReopen ends a run so that checkTopic can judge the topic afresh.
var errReopen = errors.New("the topic has changed")

// checkTopic says why the topic cannot be read on from a place in the log, if it cannot. A reader finds
// out the rest.
func (f *feed) checkTopic(ctx context.Context, partition int, from collection.Position) error {
	// A topic that has been rewound will grow past our offset again, with other messages. And one whose
	// tombstones are gone may have been given a longer retention since.
	if stop, ok := f.c.Catalog().Stopped(partition); ok && (stop.Rewound || stop.MissedDeletes) && !f.SkipGaps {
		return &stopError{stop}
	}
	// Other failures, such as having no right to read the settings, need not keep us from the messages.
	if _, err := f.Kafka.Describe(ctx, f.Topic, f.Keyed); errors.Is(err, stream.ErrCompacted) {
		return &stopError{collection.Stop{Partition: partition, Offset: from.Offset, Reason: err.Error()}}
	}
	known := f.c.Catalog().TopicID()
	if from.Offset > 0 && from.Stamp != 0 && (known == "" || from.Epoch == 0) && !f.SkipGaps {
		if err := f.checkLastMessage(ctx, partition, from); err != nil {
			return err
		}
	}
	return f.checkTopicID(ctx, partition, known)
}

// checkTopicID stops every partition of a topic that is not the one that the log was read from. They stop
// in one change, so that a repair cannot take up the new topic for only some of them.
func (f *feed) checkTopicID(ctx context.Context, partition int, known string) error {
	topic, err := f.Kafka.Inspect(ctx, f.Topic)
	switch {
	case err != nil || topic.ID == known || topic.ID == "":
		return err
	case !topic.Confirmed && known == "":
		return nil
	case !topic.Confirmed:
		return fmt.Errorf("one broker says that topic %s was re-created, and no other answers", f.Topic)
	case known == "" || f.SkipGaps:
		return f.c.SetTopicID(ctx, known, topic.ID)
	}
	ends, err := f.c.Ends(ctx)
	if err != nil {
		return err
	}
	if ends.Total().Offset == 0 {
		return f.c.SetTopicID(ctx, known, topic.ID)
	}
	stops := make([]collection.Stop, max(len(ends), partition+1))
	for p := range stops {
		stops[p] = f.rewound(p, ends.At(p).Offset, 0, fmt.Sprintf("topic %s was re-created: its id is %s, and was %s", f.Topic, topic.ID, known))
	}
	if err := f.c.MarkStopped(ctx, stops...); err != nil {
		return err
	}
	protocol.AnnounceCatalog(f.NATS, f.Name)
	return &stopError{stops[partition]}
}

// NewReader returns a reader from a place in a collection's log, which notices if what lies before it has been replaced.
func NewReader(kafka *stream.Client, cat *collection.Catalog, partition int, from collection.Position) *stream.Reader {
	r := kafka.NewReader(cat.Topic, partition, from.Offset)
	r.Expect(cat.TopicID(), from.Epoch-1)
	return r
}

func (f *feed) newReader(partition int, from collection.Position) *stream.Reader {
	if f.SkipGaps {
		from.Epoch = 0
	}
	return NewReader(f.Kafka, f.c.Catalog(), partition, from)
}

// checkLastMessage notices a topic that was re-created and refilled while no worker was reading it,
// where there is no topic id or epoch to go by.
//
// Offsets cannot show that, since the new topic may have grown past ours. Timestamps can: the log
// has the highest of all the messages that were read. Say that the log ends at offset 100 with a
// stamp of 10:00. If Kafka's message 99 is from 10:05, it is not the message 99 that was read.
func (f *feed) checkLastMessage(ctx context.Context, partition int, from collection.Position) error {
	messages, err := f.Kafka.NewReader(f.Topic, partition, from.Offset-1).Fetch(ctx, 0)
	if _, gone := errors.AsType[*stream.RangeError](err); gone {
		return nil // reading on finds out whether that matters
	}
	if len(messages) == 0 || messages[0].Offset >= from.Offset || messages[0].Time.UnixMilli() <= from.Timestamp() {
		return err
	}
	return f.stopByTime(ctx, partition, from.Offset, from.Offset-1, fmt.Sprintf(
		"topic %s partition %d has another message at offset %d than the one that was read", f.Topic, partition, from.Offset-1))
}

// ResumeByTime returns the Resume of a partition that was rewound to latest or before. Without epochs, the messages
// that the store lacks are taken to be those stamped after its last.
func ResumeByTime(ctx context.Context, kafka *stream.Client, c *collection.Collection, partition int, latest int64) (int64, error) {
	ends, err := c.Ends(ctx)
	if err != nil {
		return 0, err
	}
	newer, err := kafka.OffsetsSince(ctx, c.Catalog().Topic, time.UnixMilli(ends.At(partition).Timestamp()+1))
	if err != nil {
		return 0, err
	}
	if partition < len(newer) && newer[partition] >= 0 {
		return min(latest, newer[partition]), nil
	}
	return latest, nil
}

func (f *feed) stopByTime(ctx context.Context, partition int, offset, latest int64, what string) error {
	resume, err := ResumeByTime(ctx, f.Kafka, f.c, partition, latest)
	if err != nil {
		return err
	}
	return &stopError{f.rewound(partition, offset, resume, what+", so it was re-created or lost messages")}
}

func (f *feed) rewound(partition int, offset, resume int64, what string) collection.Stop {
	return collection.Stop{Partition: partition, Offset: offset, Rewound: true, Resume: resume, Reason: fmt.Sprintf(
		"%s; 'cairn repair %s' keeps both the stored rows and those that wait in Kafka", what, f.Name)}
}

// stopFor turns a reader's failure into a stop, if reading on would lose rows.
func (f *feed) stopFor(ctx context.Context, err error) error {
	replaced, isReplaced := errors.AsType[*stream.ReplacedError](err)
	gap, isGap := errors.AsType[*stream.RangeError](err)
	switch {
	case isReplaced && (replaced.Recreated || f.SkipGaps):
		return errReopen
	case isReplaced:
		return &stopError{f.rewound(gap.Partition, gap.Offset, replaced.Resume, replaced.Error())}
	case errors.Is(err, stream.ErrPastEnd):
		return f.stopByTime(ctx, gap.Partition, gap.Offset, gap.End, fmt.Sprintf(
			"topic %s partition %d was read up to offset %d but then ended at %d", gap.Topic, gap.Partition, gap.Offset, gap.End))
	case isGap:
		return &stopError{collection.Stop{Partition: gap.Partition, Offset: gap.Offset, Reason: fmt.Sprintf(
			"gap in topic %s partition %d: ingest stands at offset %d but Kafka has trimmed it to start at %d; "+
				"run ingest with --skip-gaps to go on without those messages", gap.Topic, gap.Partition, gap.Offset, gap.Start)}}
	}
	return err
}

// unlessSkipping passes on an error, but only warns of a stop that the operator has asked to go past.
func (p *partition) unlessSkipping(err error) error {
	if stop, ok := errors.AsType[*stopError](err); ok && p.SkipGaps {
		p.log.Warn("going on, though deleted rows may stay", "offset", stop.Offset)
		return nil
	}
	return err
}

// stop tells the operator, through the catalog so that it outlives this worker.
func (p *partition) stop(ctx context.Context, stop collection.Stop) {
	p.stopped.Set(1)
	if stop.Reason != p.stopReason {
		p.stopReason = stop.Reason
		p.log.Error("partition stopped", "reason", stop.Reason)
	}
	if old, ok := p.c.Catalog().Stopped(p.number); ok && old.Reason == stop.Reason {
		return
	}
	if p.retry(ctx, "cannot record the stop", func(ctx context.Context) error { return p.c.MarkStopped(ctx, stop) }) == nil {
		protocol.AnnounceCatalog(p.NATS, p.Name)
	}
}

// resume withdraws a stop, once the partition can be read again.
func (p *partition) resume(ctx context.Context) error {
	p.stopped.Set(0)
	if _, ok := p.c.Catalog().Stopped(p.number); !ok {
		return nil
	}
	if err := p.c.MarkRunning(ctx, p.number); err != nil {
		return err
	}
	p.stopReason = ""
	p.log.Info("partition resumed")
	protocol.AnnounceCatalog(p.NATS, p.Name)
	return nil
}
