package collection

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/cairn-search/cairn/objectstore"
)

// Writer appends segments to one partition. Any number may race, and none needs to be fenced off.
// It is not safe for concurrent use.
type Writer struct {
	c         *Collection
	partition int
	pos       Position
	trusted   int64 // the last offset known to be on the one true chain of segments
}

// NewWriter finds the end of a partition's log. A partition that was added to the topic joins the catalog.
func (c *Collection) NewWriter(ctx context.Context, partition int) (*Writer, error) {
	if partition < 0 || partition >= MaxPartitions {
		return nil, fmt.Errorf("partition %d: the limit is %d partitions", partition, MaxPartitions)
	}
	cat, err := c.update(ctx, func(cat *Catalog) error {
		if partition < cat.LogPartitions() {
			return errUnchanged
		}
		cat.Trimmed = latest(cat.Trimmed, make(Positions, partition+1))
		return nil
	})
	if err != nil {
		return nil, err
	}
	w := &Writer{c: c, partition: partition}
	if w.pos, w.trusted, err = c.findEnd(ctx, cat, partition, cat.built().At(partition)); err != nil {
		return nil, err
	}
	return w, w.Confirm(ctx)
}

// Position returns where the next segment starts.
func (w *Writer) Position() Position { return w.pos }

// Append commits the segment from Position to end, which may have no rows. After ErrSuperseded or
// ErrCleaned, start again with a new Writer. After any other error, the same call can be repeated.
func (w *Writer) Append(ctx context.Context, end Position, batches []*Batch) error {
	if end.Offset <= w.pos.Offset {
		return fmt.Errorf("a segment cannot run from offset %d to %d", w.pos.Offset, end.Offset)
	}
	if err := w.Confirm(ctx); err != nil {
		return err
	}
	cat := w.c.Catalog()
	head := segmentHead{Partition: uint32(w.partition), Dim: uint32(cat.Dim), First: w.pos.Offset, End: end}
	data, err := encodeSegment(head, cat.Shards, batches)
	if err != nil {
		return err
	}
	err = w.c.store.Create(ctx, cat.segmentKey(w.partition, head.First), data)
	if errors.Is(err, objectstore.ErrExists) {
		// The same offsets hold the same rows, so a winner with the same end is as good as ours.
		head, err = w.c.readHead(ctx, cat, w.partition, head.First)
		if errors.Is(err, objectstore.ErrNotFound) || err == nil && head.End != end {
			return ErrSuperseded
		}
	}
	if err == nil {
		w.pos = end
	}
	return err
}

// Confirm checks that the last segment did not take the name of one that clean-up had deleted, which
// happens to a writer that stalls. Append does so itself; calling it earlier saves Append the wait.
func (w *Writer) Confirm(ctx context.Context) error {
	if w.trusted == w.pos.Offset {
		return nil
	}
	cat, err := w.c.Refresh(ctx)
	if err != nil {
		return err
	}
	if cat.Trimmed.At(w.partition).Offset > w.trusted {
		return ErrCleaned
	}
	w.trusted = w.pos.Offset
	return nil
}

// built returns the furthest place in the log that the catalog knows of.
func (c *Catalog) built() Positions {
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

func (c *Collection) tryEnds(ctx context.Context) (Positions, error) {
	c.mu.Lock()
	cat, known := c.catalog, c.ends
	c.mu.Unlock()
	ends := latest(cat.built(), known)
	lasts := make(Positions, len(ends))
	failed := each(len(ends), func(p int) (err error) {
		if known != nil { // a miss costs less than a listing
			if _, err := c.store.Stat(ctx, cat.segmentKey(p, ends[p].Offset)); errors.Is(err, objectstore.ErrNotFound) {
				lasts[p] = ends[p]
				return nil
			}
		}
		ends[p], lasts[p].Offset, err = c.findEnd(ctx, cat, p, ends[p])
		return err
	})
	cat, err := c.Refresh(ctx)
	switch {
	case err != nil:
		return nil, err
	case failed != nil:
		return nil, failed
	case !lasts.Covers(cat.Trimmed) || cat.LogPartitions() > len(ends):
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
	key := cat.segmentKey(partition, first)
	r, err := c.store.GetRange(ctx, key, 0, headOffset+headSize)
	if err != nil {
		return segmentHead{}, err
	}
	defer r.Close()
	b, err := io.ReadAll(r)
	if err != nil {
		return segmentHead{}, err
	}
	head, err := cat.decodeHead(b[min(len(b), headOffset):], partition, first)
	if err != nil || le.Uint32(b[len(segmentFormat.Magic):]) != segmentFormat.Version {
		// The whole file says better what is wrong: it may be of a newer format.
		s, err := c.readSegment(ctx, cat, partition, first)
		if err != nil {
			return head, err
		}
		return s.segmentHead, nil
	}
	return head, nil
}
