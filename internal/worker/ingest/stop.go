package ingest

import (
	"context"
	"errors"
	"fmt"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/stream"
)

// stopError means that reading on would lose rows or mix them up.
type stopError struct{ collection.Stop }

func (e *stopError) Error() string { return e.Reason }

// checkTopic says why the topic cannot be read on from a place in the log, if it cannot.
func (f *feed) checkTopic(ctx context.Context, partition int, from collection.Position) error {
	// A topic that has been rewound will grow past our offset again, with other messages.
	if stop, ok := f.c.Catalog().Stopped(partition); ok && stop.Rewound && !f.SkipGaps {
		return &stopError{stop}
	}
	// Other failures, such as having no right to read the settings, need not keep us from the messages.
	if _, err := f.Kafka.Describe(ctx, f.Topic); errors.Is(err, stream.ErrCompacted) {
		return &stopError{collection.Stop{Partition: partition, Offset: from.Offset, Reason: err.Error()}}
	}
	if f.SkipGaps || from.Stamp == 0 {
		return nil
	}
	return f.checkLastMessage(ctx, partition, from)
}

// checkLastMessage notices a topic that was re-created and refilled while no worker was reading it.
//
// Offsets cannot show that, since the new topic may have grown past ours. Timestamps can: the log's
// stamp is the highest of all the messages that were read. Say that the log ends at offset 100 with a
// stamp of 10:00. If Kafka's message 99 is from 10:05, it is not the message 99 that was read.
func (f *feed) checkLastMessage(ctx context.Context, partition int, from collection.Position) error {
	messages, err := f.Kafka.NewReader(f.Topic, partition, from.Offset-1).Fetch(ctx, 0)
	if _, gone := errors.AsType[*stream.RangeError](err); gone {
		return nil // reading on finds out whether that matters
	}
	if len(messages) == 0 || messages[0].Offset >= from.Offset || messages[0].Time.UnixMilli() <= from.Stamp {
		return err
	}
	return &stopError{collection.Stop{Partition: partition, Offset: from.Offset, Rewound: true, Reason: fmt.Sprintf(
		"topic %s partition %d has another message at offset %d than the one that was read, %s", f.Topic, partition, from.Offset-1, rewound)}}
}

const rewound = "so it was re-created or lost messages; export the collection and create it anew"

// stopAt explains an offset that Kafka does not hold.
func stopAt(gap *stream.RangeError) error {
	stop := collection.Stop{Partition: gap.Partition, Offset: gap.Offset, Rewound: errors.Is(gap, stream.ErrPastEnd)}
	if stop.Rewound {
		stop.Reason = fmt.Sprintf("topic %s partition %d was read up to offset %d but then ended at %d, %s",
			gap.Topic, gap.Partition, gap.Offset, gap.End, rewound)
	} else {
		stop.Reason = fmt.Sprintf("gap in topic %s partition %d: ingest stands at offset %d but Kafka has trimmed it to start at %d; "+
			"run ingest with --skip-gaps to go on without those messages", gap.Topic, gap.Partition, gap.Offset, gap.Start)
	}
	return &stopError{stop}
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
	p.log.Info("partition resumed")
	protocol.AnnounceCatalog(p.NATS, p.Name)
	return nil
}
