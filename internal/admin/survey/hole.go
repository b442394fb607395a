package survey

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/collection/segment"
	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/objectstore"
)

// Hole is a run of one partition's log whose segments are damaged or missing.
type Hole struct {
	// Ref is the first of them, and Err what is wrong with it.
	segment.Ref
	Err  error
	From collection.Position
	// To is where the log goes on. If Open, the hole is the end of the log and nothing says where that was, so To
	// is only the least that it can have been.
	To   int64
	Open bool
	// End is the position at To, if the catalog or the head of a segment has it.
	End *collection.Position
	// NextEnd and NextDigest describe the segment at To, if that is sound, so that Kafka can be asked whether it still
	// has the same messages.
	NextEnd    *collection.Position
	NextDigest uint64
	// Cuts are offsets inside the hole at which a segment is known to have ended, so a reader may stand there.
	Cuts []int64
	// ETags are those of the damaged segments, by their first offsets.
	ETags map[int64]string
}

// Before reports whether a reader that starts at a place has no need of the hole.
func (h *Hole) Before(place collection.Positions) bool {
	return !h.Open && h.To <= place.At(h.Partition).Offset
}

func (h *Hole) String() string {
	if h.Open {
		return fmt.Sprintf("the offsets of partition %d from %d on", h.Partition, h.First)
	}
	return fmt.Sprintf("offsets %d to %d of partition %d", h.First, h.To-1, h.Partition)
}

// readLog adds what it finds in each partition.
func (s *Survey) readLog(ctx context.Context, c *collection.Collection, cache *collection.Cache) error {
	const parallelPartitions = 16
	cat := s.Catalog
	log, floor, walks := c.NewLogReader(cache, cat, nil), cat.Floor(), make([]partitionWalk, cat.LogPartitions())
	var g errgroup.Group
	g.SetLimit(parallelPartitions)
	for p := range walks {
		walks[p] = partitionWalk{Survey: Survey{Catalog: cat}, c: c, partition: p, floor: floor.At(p).Offset}
		g.Go(func() error { return walks[p].run(ctx, log) })
	}
	err := g.Wait()
	for _, w := range walks {
		s.Holes, s.Unmendable = append(s.Holes, w.Holes...), append(s.Unmendable, w.Unmendable...)
		s.segments, s.writes = s.segments+w.segments, s.writes+w.writes
	}
	return err
}

// partitionWalk reads one partition, and steps over each hole.
type partitionWalk struct {
	Survey
	c         *collection.Collection
	partition int
	floor     int64
	at        collection.Position
	// known has the positions that the catalog records, and gains the ends of damaged segments whose heads are sound.
	known []collection.Position
}

func (w *partitionWalk) run(ctx context.Context, log *collection.LogReader) error {
	for _, r := range w.Catalog.Retired {
		w.known = append(w.known, r.Floor.At(w.partition))
	}
	for _, v := range w.Catalog.Versions {
		for _, p := range v.Parts {
			w.known = append(w.known, p.Covers.At(w.partition))
		}
	}
	for w.at = w.Catalog.Trimmed.At(w.partition); ; {
		err := log.Walk(ctx, w.partition, w.at.Offset, w.verify)
		h := &Hole{Ref: w.Catalog.Segment(w.partition, w.at.Offset), Err: err, From: w.at, To: w.at.Offset + 1, ETags: map[int64]string{}}
		switch {
		case err == nil && w.nextKnown() != nil:
			h.Err = fmt.Errorf("segment %s: %w", h.Key, collection.ErrMissing)
		case errors.Is(err, index.ErrNewerFormat):
			w.Unmendable = append(w.Unmendable, err)
			return nil
		case !errors.Is(err, index.ErrCorrupt):
			return err
		}
		w.Holes = append(w.Holes, h)
		if err := w.measure(ctx, h); err != nil || h.Open {
			return err
		}
		w.at = *cmp.Or(h.End, h.NextEnd)
	}
}

// verify checks the next segment, and that no part ends inside it.
func (w *partitionWalk) verify(s *segment.Segment) error {
	if err := cmp.Or(s.VerifyRows(w.Catalog.Schema, w.at), s.VerifyFile()); err != nil {
		return err
	}
	for _, v := range w.Catalog.Versions {
		for _, p := range v.Parts {
			if end := p.Covers.At(w.partition).Offset; end > s.First && end < s.End.Offset {
				return fmt.Errorf("segment %s: %w", s.Key, section.Corrupt("snapshot %d ends inside it", v.Number))
			}
		}
	}
	if s.First >= w.floor {
		w.segments, w.writes = w.segments+1, w.writes+s.End.Writes-w.at.Writes
	}
	w.at = s.End
	return nil
}

// nextKnown returns the first known position past where the walk stands, or nil.
func (w *partitionWalk) nextKnown() *collection.Position {
	w.known = slices.DeleteFunc(w.known, func(pos collection.Position) bool { return pos.Offset <= w.at.Offset })
	if len(w.known) == 0 {
		return nil
	}
	return new(slices.MinFunc(w.known, func(a, b collection.Position) int { return cmp.Compare(a.Offset, b.Offset) }))
}

// measure finds where a hole ends: at a known position or a sound segment, whichever is first. So no part ends
// inside a hole, and one that Kafka cannot fill harms only the parts that end before it.
func (w *partitionWalk) measure(ctx context.Context, h *Hole) error {
	listed, err := w.c.ListSegments(ctx, w.partition, h.First)
	if err != nil {
		return err
	}
	for _, l := range listed {
		end := w.nextKnown()
		if end != nil && end.Offset < l.First {
			break
		}
		data, etag, err := w.c.Store().Get(ctx, l.Key)
		if errors.Is(err, objectstore.ErrNotFound) {
			return collection.ErrCleaned
		} else if err != nil {
			return err
		}
		if l.First > h.First {
			if h.goesOnWith(l.Ref, data) || end != nil && end.Offset == l.First {
				h.To = l.First
				break
			}
			h.Cuts, h.To = append(h.Cuts, l.First), l.First+1
		}
		h.ETags[l.First] = etag
		if end, err := l.ParseEnd(data); err == nil {
			w.known = append(w.known, end)
		}
	}
	if end := w.nextKnown(); end != nil && (h.NextEnd == nil || end.Offset == h.To) {
		h.To, h.End = end.Offset, end
	}
	h.Open = h.End == nil && h.NextEnd == nil
	h.Cuts = append(h.Cuts, w.Catalog.IdleMark().At(w.partition).Offset)
	return nil
}

// goesOnWith records a segment as the one after the hole if it is sound, and reports whether it is.
func (h *Hole) goesOnWith(next segment.Ref, data []byte) bool {
	s, err := next.Parse(data, nil)
	if err != nil || s.VerifyFile() != nil {
		return false
	}
	if h.NextDigest, err = s.Digest(); err == nil {
		h.NextEnd = &s.End
	}
	return err == nil
}
