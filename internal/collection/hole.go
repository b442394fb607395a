package collection

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sync/semaphore"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/objectstore"
)

// Hole is a run of one partition's log whose segments are damaged or missing.
type Hole struct {
	Partition int
	// Key is that of the first segment.
	Key  string
	From Position
	// To is where the log goes on. If Open, the hole is the end of the log and nothing says where that was, so To
	// is only the least that it can have been.
	To   int64
	Open bool
	// End is the position at To, if the catalog or the head of a segment has it.
	End *Position
	// Next is the segment at To, if that is sound.
	Next *Witness
	// Cuts are offsets inside the hole at which a segment is known to have ended, so a reader may stand there.
	Cuts []int64

	etags map[int64]string // of the damaged segments, by their first offsets
}

// Witness describes a sound segment, so that Kafka can be asked whether it still has the same messages.
type Witness struct {
	End Position
	// Rows is their Digest.
	Rows uint64
}

// Before reports whether a reader that starts at a place has no need of the hole.
func (h *Hole) Before(place Positions) bool { return !h.Open && h.To <= place.At(h.Partition).Offset }

func (h *Hole) String() string {
	if h.Open {
		return fmt.Sprintf("the offsets of partition %d from %d on", h.Partition, h.From.Offset)
	}
	return fmt.Sprintf("offsets %d to %d of partition %d", h.From.Offset, h.To-1, h.Partition)
}

// surveyLog returns the holes in all of the log that has not been trimmed.
func (c *Collection) surveyLog(ctx context.Context, cache *Cache, cat *Catalog) ([]*Hole, error) {
	budget := semaphore.NewWeighted(cache.readAhead())
	holes := make([][]*Hole, cat.LogPartitions())
	err := inParallel(len(holes), func(p int) (err error) {
		s := logSurvey{walker: walker{c: c, cat: cat, partition: p, budget: budget, budgetBytes: cache.readAhead()}, known: cat.places(p)}
		holes[p], err = s.run(ctx)
		return err
	})
	return slices.Concat(holes...), err
}

// places returns the positions in a partition that the catalog has, by offset.
func (c *Catalog) places(partition int) map[int64]Position {
	all := []Positions{c.Trimmed}
	for _, r := range c.Retired {
		all = append(all, r.Floor)
	}
	for _, v := range c.Versions {
		for _, p := range v.Parts {
			all = append(all, p.Covers)
		}
	}
	places := make(map[int64]Position)
	for _, ps := range all {
		places[ps.At(partition).Offset] = ps.At(partition)
	}
	return places
}

// logSurvey walks one partition, and steps over each hole.
type logSurvey struct {
	walker
	// known has the catalog's places, and gains the ends of damaged segments whose heads are sound.
	known map[int64]Position
}

func (s *logSurvey) run(ctx context.Context) (holes []*Hole, _ error) {
	at := s.cat.Trimmed.At(s.partition)
	s.use = func(seg *segment) error {
		_, err := s.cat.verifySegment(seg, at)
		if err == nil {
			at = seg.End
		}
		return err
	}
	for {
		s.next = at.Offset
		err := s.walk(ctx, 0)
		if err == nil && s.nextKnown(at.Offset) == nil {
			return holes, nil
		}
		if err != nil && !errors.Is(err, index.ErrCorrupt) {
			return nil, err
		}
		h, err := s.measure(ctx, at)
		if err != nil {
			return nil, err
		}
		holes = append(holes, h)
		switch {
		case h.Open:
			return holes, nil
		case h.End != nil:
			at = *h.End
		default:
			at = h.Next.End
		}
	}
}

// nextKnown returns the first known position past an offset, or nil.
func (s *logSurvey) nextKnown(offset int64) *Position {
	for _, at := range slices.Sorted(maps.Keys(s.known)) {
		if at > offset {
			return new(s.known[at])
		}
	}
	return nil
}

// measure finds where the hole that starts at from ends: at a known position or a sound segment, whichever is first.
// So no part ends inside a hole, and one that Kafka cannot fill harms only the parts that end before it.
func (s *logSurvey) measure(ctx context.Context, from Position) (*Hole, error) {
	h := &Hole{Partition: s.partition, Key: s.cat.segmentKey(s.partition, from.Offset), From: from, To: from.Offset + 1, etags: map[int64]string{}}
	listed, err := s.c.listSegments(ctx, s.cat, s.partition, from.Offset)
	if err != nil {
		return nil, err
	}
	for _, l := range listed {
		end := s.nextKnown(from.Offset)
		if end != nil && end.Offset < l.first {
			break
		}
		data, etag, err := s.c.store.Get(ctx, s.cat.segmentKey(s.partition, l.first))
		if errors.Is(err, objectstore.ErrNotFound) {
			return nil, ErrCleaned
		} else if err != nil {
			return nil, err
		}
		if l.first > from.Offset {
			h.Next = s.witness(data, l.first)
			if h.Next != nil || end != nil && end.Offset == l.first {
				h.To = l.first
				break
			}
			h.Cuts, h.To = append(h.Cuts, l.first), l.first+1
		}
		h.etags[l.first] = etag
		if head, err := s.cat.decodeHead(data[min(len(data), headOffset):], s.partition, l.first); err == nil {
			s.known[head.End.Offset] = head.End
		}
	}
	end := s.nextKnown(from.Offset)
	if end != nil && (h.Next == nil || end.Offset == h.To) {
		h.To, h.End = end.Offset, end
	}
	h.Open = h.End == nil && h.Next == nil
	if mark, ok := s.cat.idleMark(); ok {
		h.Cuts = append(h.Cuts, mark.At(s.partition).Offset)
	}
	return h, nil
}

// witness describes a segment, or returns nil if it is not sound.
func (s *logSurvey) witness(data []byte, first int64) *Witness {
	seg, err := s.cat.parseSegment(data, s.partition, first, nil)
	if err != nil || seg.file.Verify() != nil {
		return nil
	}
	digest, err := seg.digest()
	if err != nil {
		return nil
	}
	return &Witness{End: seg.End, Rows: digest}
}

// digest sums a hash of each row and its version. It leaves out keys, which depend on the model of the day.
func (s *segment) digest() (sum uint64, _ error) {
	var record []byte
	for shard := range s.records {
		err := s.rows(shard, func(rows []index.Row) (err error) {
			for _, r := range rows {
				r.Key = index.Key{}
				if record, _, err = appendRecord(record[:0], &r); err != nil {
					return err
				}
				sum += xxhash.Sum64(record)
			}
			return nil
		})
		if err != nil {
			return 0, err
		}
	}
	return sum, nil
}

// Digest identifies the rows of a batch that ends at end. That of several batches is the sum of theirs.
func (c *Catalog) Digest(b *Batch, end Position) (uint64, error) {
	return c.segmentOf(0, 0, end, b).digest()
}

// segmentOf is the segment that a batch would make.
func (c *Catalog) segmentOf(partition int, first int64, end Position, b *Batch) *segment {
	head := segmentHead{Partition: uint32(partition), Dim: uint32(c.Dim), First: first, End: end}
	s := &segment{segmentHead: head, key: c.segmentKey(partition, first), records: map[int][]byte{}}
	maps.Insert(s.records, slices.All(b.shards))
	return s
}

// Fill writes one segment of a hole. It replaces only the damaged object that the survey read, and returns
// ErrSuperseded if anybody has written there since.
//
// This is the one exception to segments never changing, and it keeps the reason for that rule: the same offsets
// hold the same rows. A segment that clean-up has passed meanwhile is garbage, like a stalled writer's.
func (c *Collection) Fill(ctx context.Context, h *Hole, first int64, end Position, batches []*Batch) error {
	cat := c.Catalog()
	data, err := cat.encodeSegment(segmentHead{Partition: uint32(h.Partition), Dim: uint32(cat.Dim), First: first, End: end}, batches)
	if err != nil {
		return err
	}
	key := cat.segmentKey(h.Partition, first)
	return retrying(ctx, func() (err error) {
		if etag, damaged := h.etags[first]; damaged {
			err = c.store.Swap(ctx, key, data, etag)
		} else {
			err = c.store.Create(ctx, key, data)
		}
		if errors.Is(err, objectstore.ErrChanged) || errors.Is(err, objectstore.ErrExists) {
			return ErrSuperseded
		}
		return err
	})
}

// Outgrown reports whether a segment has been written after an open hole, which then has a known end.
func (c *Collection) Outgrown(ctx context.Context, h *Hole) (bool, error) {
	listed, err := c.listSegments(ctx, c.Catalog(), h.Partition, h.To)
	return len(listed) > 0, err
}
