package collection

import (
	"context"
	"fmt"
	"slices"
	"time"
)

// Ingest notes in the catalog what it has found out about the topic, so that the notes outlive it, and reach the query
// workers, which do not read Kafka. These are the members of Catalog.Optional that it uses.
const topicIDMember, rejectingMember = "topic_id", "rejecting"

// TopicID returns Kafka's id for the topic that the log was read from, or "" if that is not known.
func (c *Catalog) TopicID() string {
	id, _ := optional[string](c, topicIDMember)
	return id
}

// SetTopicID records the topic's id, unless the one on record has changed from old.
func (c *Collection) SetTopicID(ctx context.Context, old, id string) error {
	return c.edit(ctx, func(cat *Catalog) {
		if cat.TopicID() == old {
			cat.setOptional(topicIDMember, id)
		}
	})
}

// Stop records why ingest cannot read a partition past Offset.
type Stop struct {
	Partition int       `json:"partition"`
	Offset    int64     `json:"offset"`
	Reason    string    `json:"reason"` // a sentence for the operator
	Since     time.Time `json:"since"`
	// Rewound means that the partition was seen to end before Offset, or to have reused the offsets before it.
	Rewound bool `json:"rewound,omitempty"`
	// Resume is, for a rewound partition, the first Kafka offset whose message the store lacks. A collection
	// that goes on from there must start with no Epoch in that partition, and with no TopicID.
	Resume int64 `json:"resume,omitempty"`
	// MissedDeletes means that compaction may have removed tombstones from Offset on.
	MissedDeletes bool `json:"missed_deletes,omitempty"`
}

// Stopped returns the record of a stopped partition.
func (c *Catalog) Stopped(partition int) (Stop, bool) {
	for _, stop := range c.Stops {
		if stop.Partition == partition {
			return stop, true
		}
	}
	return Stop{}, false
}

// Rewound returns the stops of the partitions in which Kafka has lost messages that the log has.
func (c *Catalog) Rewound() []Stop {
	return slices.DeleteFunc(slices.Clone(c.Stops), func(s Stop) bool { return !s.Rewound })
}

// MarkStopped records that ingest cannot read on in some partitions, all in one change.
func (c *Collection) MarkStopped(ctx context.Context, stops ...Stop) error {
	return c.edit(ctx, func(cat *Catalog) {
		for _, stop := range stops {
			stop.Since = c.now()
			if old, ok := cat.Stopped(stop.Partition); ok && old.Offset == stop.Offset {
				stop.Since = old.Since
			}
			cat.Stops = append(withoutPartition(cat.Stops, stop.Partition), stop)
		}
		slices.SortFunc(cat.Stops, func(a, b Stop) int { return a.Partition - b.Partition })
	})
}

// MarkRunning removes a partition's Stop, if it has one.
func (c *Collection) MarkRunning(ctx context.Context, partition int) error {
	return c.edit(ctx, func(cat *Catalog) { cat.Stops = withoutPartition(cat.Stops, partition) })
}

func withoutPartition(stops []Stop, partition int) []Stop {
	return slices.DeleteFunc(stops, func(s Stop) bool { return s.Partition == partition })
}

// Rejecting records that every message of a partition has been rejected, from one offset to the end of the log.
type Rejecting struct {
	Partition int   `json:"partition"`
	First     int64 `json:"first"`
	// Long means that they are too many to be one producer's mistake.
	Long   bool   `json:"long,omitempty"`
	Reason string `json:"reason"` // of the last
}

// RejectingIn returns a partition's record, if it has one.
func (c *Catalog) RejectingIn(partition int) (Rejecting, bool) {
	all, _ := optional[[]Rejecting](c, rejectingMember)
	for _, r := range all {
		if r.Partition == partition {
			return r, true
		}
	}
	return Rejecting{}, false
}

// MarkRejecting replaces a partition's record, or removes it if r has no Reason.
func (c *Collection) MarkRejecting(ctx context.Context, r Rejecting) error {
	if old, ok := c.Catalog().RejectingIn(r.Partition); old == r || !ok && r.Reason == "" {
		return nil // as for nearly every segment, which then costs no request
	}
	return c.edit(ctx, func(cat *Catalog) {
		all, _ := optional[[]Rejecting](cat, rejectingMember)
		all = slices.DeleteFunc(all, func(old Rejecting) bool { return old.Partition == r.Partition })
		if r.Reason != "" {
			all = append(all, r)
		}
		cat.setOptional(rejectingMember, all)
		if len(all) == 0 {
			delete(cat.Optional, rejectingMember)
		}
	})
}

// RejectingProblems has a sentence if the topic's messages are not becoming rows, given where the log ends.
func (c *Catalog) RejectingProblems(ends Positions) []string {
	all, _ := optional[[]Rejecting](c, rejectingMember)
	noRows := ends.Total().Writes == 0 && !c.Inherited()
	all = slices.DeleteFunc(all, func(r Rejecting) bool { return !r.Long && !noRows })
	if len(all) == 0 {
		return nil
	}
	last := all[len(all)-1] // the one that changed last
	which := fmt.Sprintf("every message of partition %d from offset %d on", last.Partition, last.First)
	if noRows {
		which = "every message so far"
	} else if len(all) > 1 {
		which += fmt.Sprintf(", and likewise in %d more", len(all)-1)
	}
	return []string{fmt.Sprintf("ingest has rejected %s ('cairn rejects %s' lists them); the latest reason: %s", which, c.Name, last.Reason)}
}
