package collection

import (
	"context"
	"encoding/json"
)

// idleMember is the member of Catalog.Optional that holds the idle mark: each partition's next offset.
// A program that does not know the mark may keep it or drop it, since dropping it only wakes the builders.
const idleMember = "idle"

// MarkIdle records where the log ends, so that the next segment changes the catalog. A builder can then
// watch the catalog alone, which one listing does for every collection at once.
//
// The builder writes the mark and then reads the ends. A writer creates a segment and then reads the
// catalog, and clears a mark that it has passed. Whichever way the two overlap, the builder sees the
// segment or the writer sees the mark. So a builder may sleep on a catalog that is IdleAt the ends
// that it read afterwards, until that catalog changes in any way.
//
// Since is a catalog from before ends were read. Nothing is written if the catalog has changed since, so
// that a slow builder cannot put an old mark over a newer one.
func (c *Collection) MarkIdle(ctx context.Context, since *Catalog, ends Positions) error {
	offsets := make([]int64, len(ends))
	for p, end := range ends {
		offsets[p] = end.Offset
	}
	mark, err := json.Marshal(offsets)
	if err != nil {
		return err
	}
	_, err = c.update(ctx, func(cat *Catalog) error {
		if cat.Revision != since.Revision || cat.IdleAt(ends) {
			return errUnchanged
		}
		cat.setOptional(idleMember, mark)
		return nil
	})
	return err
}

// Stir clears the idle mark if the log has passed it, which wakes the builders. Ends may have zeros for the
// partitions that the caller does not know. Writer.Confirm stirs after each segment, so this is for one
// whose writer died before that.
func (c *Collection) Stir(ctx context.Context, ends Positions) error {
	_, err := c.update(ctx, func(cat *Catalog) error {
		if !cat.markPassed(ends) {
			return errUnchanged
		}
		delete(cat.Optional, idleMember)
		return nil
	})
	return err
}

// IdleAt reports whether the catalog has an idle mark at exactly these ends.
func (c *Catalog) IdleAt(ends Positions) bool {
	mark, ok := c.idleMark()
	return ok && mark.Covers(ends) && ends.Covers(mark)
}

func (c *Catalog) markPassed(ends Positions) bool {
	mark, ok := c.idleMark()
	return ok && !mark.Covers(ends)
}

// idleMark takes a mark that it cannot read for none, which no builder sleeps on.
func (c *Catalog) idleMark() (Positions, bool) {
	var offsets []int64
	if stored, ok := c.Optional[idleMember]; !ok || json.Unmarshal(stored, &offsets) != nil {
		return nil, false
	}
	mark := make(Positions, len(offsets))
	for p, offset := range offsets {
		mark[p].Offset = offset
	}
	return mark, true
}
