package collection

import (
	"context"
)

// idleMember is the member of Catalog.Optional that holds the idle mark: each partition's next offset.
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
	return c.edit(ctx, func(cat *Catalog) {
		if cat.Revision == since.Revision {
			cat.setOptional(idleMember, offsets)
		}
	})
}

// ClearIdleMark removes the idle mark if the log has passed it, which wakes the builders. Ends may have zeros for the
// partitions that the caller does not know. Writer.Confirm does so after each segment, so other callers need it only
// for a segment whose writer died before that.
func (c *Collection) ClearIdleMark(ctx context.Context, ends Positions) error {
	return c.edit(ctx, func(cat *Catalog) {
		if !cat.IdleMark().Covers(ends) {
			delete(cat.Optional, idleMember)
		}
	})
}

// IdleAt reports whether the catalog has an idle mark at exactly these ends.
func (c *Catalog) IdleAt(ends Positions) bool {
	mark := c.IdleMark()
	return mark != nil && mark.Covers(ends) && ends.Covers(mark)
}

// IdleMark returns where the log ended when it was marked as idle, or nil.
func (c *Catalog) IdleMark() (mark Positions) {
	offsets, _ := optional[[]int64](c, idleMember)
	for _, offset := range offsets {
		mark = append(mark, Position{Offset: offset})
	}
	return mark
}
