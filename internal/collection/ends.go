package collection

import (
	"context"
	"errors"
	"path"
	"strings"

	"github.com/cairn-search/cairn/internal/collection/segment"
	"github.com/cairn-search/cairn/objectstore"
)

// furthestKnown returns the furthest place in the log that the catalog knows of.
func (c *Catalog) furthestKnown() Positions {
	far := c.Trimmed
	for _, v := range c.Versions {
		for _, p := range v.Parts {
			far = latest(far, p.Covers)
		}
	}
	return far
}

// Ends returns the end of each partition's log, without reading any rows.
func (c *Collection) Ends(ctx context.Context) (ends Positions, err error) {
	err = retryRaces(ctx, ErrCleaned, func() error {
		ends, err = c.tryEnds(ctx)
		return err
	})
	return ends, err
}

// tryEnds finds each partition's last segment, and then reads the catalog. If Trimmed has passed the
// start of such a segment, it may be a stalled writer's and not the true end: see Writer.Confirm.
func (c *Collection) tryEnds(ctx context.Context) (Positions, error) {
	c.mu.Lock()
	cat, known := c.catalog, c.ends
	c.mu.Unlock()
	ends := latest(cat.furthestKnown(), known)
	lastStarts := make(Positions, len(ends))
	failed := inParallel(len(ends), func(p int) (err error) {
		if known != nil { // a miss costs less than a listing
			if _, err := c.store.Stat(ctx, cat.Segment(p, ends[p].Offset).Key); errors.Is(err, objectstore.ErrNotFound) {
				lastStarts[p] = ends[p]
				return nil
			}
		}
		ends[p], lastStarts[p].Offset, err = c.findEnd(ctx, p, ends[p])
		return err
	})
	cat, err := c.Refresh(ctx)
	switch {
	case err != nil:
		return nil, err
	case failed != nil:
		return nil, failed
	case !lastStarts.Covers(cat.Trimmed) || cat.LogPartitions() > len(ends):
		return nil, ErrCleaned
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.ends = ends
	return ends, nil
}

// findEnd returns the end of the last segment at or after from, and that segment's first offset.
func (c *Collection) findEnd(ctx context.Context, partition int, from Position) (Position, int64, error) {
	listed, err := c.ListSegments(ctx, partition, from.Offset)
	if err != nil || len(listed) == 0 {
		return from, from.Offset, err
	}
	last := listed[len(listed)-1]
	end, err := last.ReadEnd(ctx, c.store)
	if errors.Is(err, objectstore.ErrNotFound) {
		err = ErrCleaned
	}
	return end, last.First, err
}

// ListedSegment is a segment that a listing has found.
type ListedSegment struct {
	segment.Ref
	size int64
}

// ListSegments lists a partition's segments that start at or after from. It may miss ones written meanwhile.
func (c *Collection) ListSegments(ctx context.Context, partition int, from int64) (listed []ListedSegment, _ error) {
	cat := c.Catalog()
	justBefore := strings.TrimSuffix(cat.Segment(partition, from).Key, segmentSuffix)
	for info, err := range c.store.List(ctx, path.Dir(justBefore)+"/", justBefore) {
		if err != nil {
			return nil, err
		}
		if ref, ok := cat.segmentAt(info.Key); ok {
			listed = append(listed, ListedSegment{ref, info.Size})
		}
	}
	return listed, nil
}
