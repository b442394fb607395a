package collection

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
)

// rejectingMember is the member of Catalog.Optional that lists the partitions whose last messages were all rejected.
// It is in the catalog so that query workers, which do not read Kafka, can give the reason.
const rejectingMember = "rejecting"

// Rejecting records that every message of a partition has been rejected, from one offset to the end of the log.
type Rejecting struct {
	Partition int   `json:"partition"`
	First     int64 `json:"first"`
	// Long means that they are too many to be a slip.
	Long   bool   `json:"long,omitempty"`
	Reason string `json:"reason"` // of the last
}

func (c *Catalog) rejecting() (all []Rejecting) {
	if text := c.Optional[rejectingMember]; text != nil && json.Unmarshal(text, &all) != nil {
		return nil
	}
	return all
}

// RejectingIn returns a partition's record, if it has one.
func (c *Catalog) RejectingIn(partition int) (Rejecting, bool) {
	for _, r := range c.rejecting() {
		if r.Partition == partition {
			return r, true
		}
	}
	return Rejecting{}, false
}

// MarkRejecting replaces a partition's record, or removes it if r has no Reason.
func (c *Collection) MarkRejecting(ctx context.Context, r Rejecting) error {
	holds := func(cat *Catalog) bool {
		old, ok := cat.RejectingIn(r.Partition)
		return old == r || !ok && r.Reason == ""
	}
	if holds(c.Catalog()) {
		return nil
	}
	_, err := c.update(ctx, func(cat *Catalog) error {
		if holds(cat) {
			return errUnchanged
		}
		all := slices.DeleteFunc(cat.rejecting(), func(old Rejecting) bool { return old.Partition == r.Partition })
		if r.Reason != "" {
			all = append(all, r)
		}
		text, err := json.Marshal(all)
		cat.setOptional(rejectingMember, text)
		if len(all) == 0 {
			delete(cat.Optional, rejectingMember)
		}
		return err
	})
	return err
}

// RejectingProblems has a sentence if the topic's messages are not becoming rows, given where the log ends.
func (c *Catalog) RejectingProblems(ends Positions) []string {
	all, noRows := c.rejecting(), ends.Total().Writes == 0 && !c.Inherited()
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
