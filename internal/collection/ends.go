package collection

import (
	"context"
	"errors"
	"strings"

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
	err = retrying(ctx, func() error {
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
			if _, err := c.store.Stat(ctx, cat.segmentKey(p, ends[p].Offset)); errors.Is(err, objectstore.ErrNotFound) {
				lastStarts[p] = ends[p]
				return nil
			}
		}
		ends[p], lastStarts[p].Offset, err = c.findEnd(ctx, cat, p, ends[p])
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
func (c *Collection) findEnd(ctx context.Context, cat *Catalog, partition int, from Position) (Position, int64, error) {
	listed, err := c.listSegments(ctx, cat, partition, from.Offset)
	if err != nil || len(listed) == 0 {
		return from, from.Offset, err
	}
	head, err := c.readHead(ctx, cat, partition, listed[len(listed)-1].first)
	if errors.Is(err, objectstore.ErrNotFound) {
		err = ErrCleaned
	}
	return head.End, head.First, err
}

type listedSegment struct{ first, size int64 }

// listSegments lists the segments that start at or after from. It may miss ones written meanwhile.
func (c *Collection) listSegments(ctx context.Context, cat *Catalog, partition int, from int64) ([]listedSegment, error) {
	var listed []listedSegment
	justBefore := strings.TrimSuffix(cat.segmentKey(partition, from), segmentSuffix)
	for info, err := range c.store.List(ctx, cat.segmentPrefix(partition), justBefore) {
		if err != nil {
			return nil, err
		}
		if _, first, ok := cat.parseSegmentKey(info.Key); ok {
			listed = append(listed, listedSegment{first, info.Size})
		}
	}
	return listed, nil
}

func (c *Collection) readHead(ctx context.Context, cat *Catalog, partition int, first int64) (segmentHead, error) {
	b, err := c.readRange(ctx, cat.segmentKey(partition, first), 0, headOffset+headSizeWithEpoch)
	if err != nil {
		return segmentHead{}, err
	}
	head, err := cat.decodeHead(b[min(len(b), headOffset):], partition, first)
	if err != nil || le.Uint32(b[len(segmentFormat.Magic):]) > segmentFormat.Version {
		// The whole file says better what is wrong: it may be of a newer format.
		s, err := c.readSegment(ctx, cat, partition, first, nil)
		if err != nil {
			return head, err
		}
		return s.segmentHead, nil
	}
	return head, nil
}
