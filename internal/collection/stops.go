package collection

import (
	"context"
	"slices"
	"time"
)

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

// MarkStopped records that ingest cannot read on in some partitions, all in one change.
func (c *Collection) MarkStopped(ctx context.Context, stops ...Stop) error {
	_, err := c.update(ctx, func(cat *Catalog) error {
		before := slices.Clone(cat.Stops)
		for _, stop := range stops {
			stop.Since = c.now()
			if old, ok := cat.Stopped(stop.Partition); ok && old.Offset == stop.Offset {
				stop.Since = old.Since
			}
			cat.removeStop(stop.Partition)
			cat.Stops = append(cat.Stops, stop)
		}
		slices.SortFunc(cat.Stops, func(a, b Stop) int { return a.Partition - b.Partition })
		if slices.Equal(before, cat.Stops) {
			return errUnchanged
		}
		return nil
	})
	return err
}

// MarkRunning removes a partition's Stop, if it has one.
func (c *Collection) MarkRunning(ctx context.Context, partition int) error {
	_, err := c.update(ctx, func(cat *Catalog) error {
		if !cat.removeStop(partition) {
			return errUnchanged
		}
		return nil
	})
	return err
}

func (c *Catalog) removeStop(partition int) bool {
	before := len(c.Stops)
	c.Stops = slices.DeleteFunc(c.Stops, func(s Stop) bool { return s.Partition == partition })
	return len(c.Stops) < before
}
