package repair

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/cairn-search/cairn/internal/admin/survey"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/collection/segment"
	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/worker/ingest"
	"github.com/cairn-search/cairn/objectstore"
)

const (
	// segmentBytes bounds the memory that a wide hole takes. It is twice what ingest seals at by default, so one
	// segment nearly always comes back as one.
	segmentBytes = 16 << 20
	// writerPatience is how long a running ingest worker gets to store what Kafka held when a hole was measured,
	// which is several times its default --seal-after.
	writerPatience = time.Second
)

// filler makes the segments of a hole again.
type filler struct {
	*round
	hole   *survey.Hole
	replay *ingest.Replay
	// start is the hole's, after any offsets that ingest skipped, and cuts are where the new segments end.
	start collection.Position
	cuts  []int64
}

// newFiller returns a filler once it has read the hole's messages and found them right.
func (r *round) newFiller(ctx context.Context, h *survey.Hole) (_ *filler, err error) {
	r.Build.Progress("reading Kafka", -1)
	f := &filler{round: r, hole: h, start: h.From}
	if later := cmp.Or(h.End, h.NextEnd); later != nil {
		// Had Kafka been trimmed anywhere after the start of the hole, it would lack that start too.
		f.start.Offset, f.start.Skipped = min(h.First+later.Skipped-h.From.Skipped, h.To), later.Skipped
	}
	to := h.To
	if h.Open {
		span, err := r.held(ctx, h.Partition)
		if err != nil {
			return nil, err
		}
		to = max(to, span.End)
	}
	if f.replay, err = r.replayer(ctx, h.Partition, f.start.Offset, to); err != nil {
		return nil, err
	}
	if later := cmp.Or(h.End, h.NextEnd); later != nil {
		f.replay.LastStamp = later.Stamp
	}
	// A reader looks for the segment that is named by its own offset, so one must start wherever a reader stands.
	f.cuts = slices.Clone(h.Cuts)
	if r.Readers != nil {
		for _, offsets := range r.Readers(ctx) {
			f.cuts = append(f.cuts, offsets[int32(h.Partition)])
		}
	}
	f.cuts = slices.DeleteFunc(f.cuts, func(cut int64) bool { return cut < f.start.Offset || cut == h.First || cut >= to })
	f.cuts = slices.Compact(slices.Sorted(slices.Values(append(f.cuts, to))))
	return f, f.run(ctx, func(context.Context, int64, collection.Position, []*segment.Batch) error { return nil })
}

func (f *filler) fill(ctx context.Context) error {
	// A worker that wrote the lost segment goes on from its end. That is Kafka's end, unless the worker is about
	// to write the next one, which then gives the hole its true end.
	if f.hole.Open {
		pause.For(ctx, writerPatience)
		later, err := f.c.ListSegments(ctx, f.hole.Partition, f.hole.To)
		if err != nil || len(later) > 0 {
			return cmp.Or(err, collection.ErrSuperseded)
		}
		f.replay.Rejects = true
	}
	return f.run(ctx, f.store)
}

// store writes one segment of the hole. It replaces only the damaged object that the survey read, and returns
// ErrSuperseded if anybody has written there since.
//
// This is the one exception to segments never changing, and it keeps the reason for that rule: the same offsets
// hold the same rows. A segment that clean-up has passed meanwhile is garbage, like a stalled writer's.
func (f *filler) store(ctx context.Context, first int64, end collection.Position, batches []*segment.Batch) error {
	ref := f.cat.Segment(f.hole.Partition, first)
	data, err := ref.Encode(end, batches...)
	if err != nil {
		return err
	}
	if etag, damaged := f.hole.ETags[first]; damaged {
		err = f.Store.Swap(ctx, ref.Key, data, etag)
	} else {
		err = f.Store.Create(ctx, ref.Key, data)
	}
	if errors.Is(err, objectstore.ErrChanged) || errors.Is(err, objectstore.ErrExists) {
		return collection.ErrSuperseded
	}
	return err
}

// run passes the segments to store, in order. The last is passed only if the hole has come out right.
func (f *filler) run(ctx context.Context, store func(ctx context.Context, first int64, end collection.Position, batches []*segment.Batch) error) error {
	first, pos, to := f.hole.First, f.start, f.cuts[len(f.cuts)-1]
	var batches []*segment.Batch
	var size int
	seal := func() error {
		err := store(ctx, first, pos, batches)
		first, batches, size = pos.Offset, nil, 0
		return err
	}
	for _, cut := range f.cuts {
		err := f.replay.Run(ctx, pos, cut, func(s *segment.Segment) error {
			pos, batches, size = s.End, append(batches, &s.Batch), size+s.Size()
			if size < segmentBytes || pos.Offset == cut {
				return nil
			}
			return seal()
		})
		if err == nil && cut == to {
			pos, err = f.confirm(ctx, pos)
		}
		if err == nil {
			err = seal()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// confirm checks the end that the replay of a hole has led to, and returns the one to store.
//
// Kafka loses messages only from some offset on. So if it still has the very rows of the next segment, those that it
// has before them are the ones that were stored.
func (f *filler) confirm(ctx context.Context, end collection.Position) (collection.Position, error) {
	h := f.hole
	if h.End != nil {
		if err := checkEnd(h.Partition, end, *h.End); err != nil {
			return end, err
		}
		end = *h.End
	}
	if h.NextEnd == nil {
		return end, nil
	}
	following, err := f.replayer(ctx, h.Partition, end.Offset, h.NextEnd.Offset)
	if isNotInKafka(err) && h.End != nil {
		return end, nil // Kafka was rewound to just after the hole
	} else if err != nil {
		return end, err
	}
	following.LastStamp = h.NextEnd.Stamp
	next, rows := end, uint64(0)
	err = following.Run(ctx, end, h.NextEnd.Offset, func(s *segment.Segment) error {
		digest, err := s.Digest()
		next, rows = s.End, rows+digest
		return err
	})
	if err == nil && rows != h.NextDigest {
		err = notInKafkaf("Kafka has other rows from offset %d of partition %d than those that were stored", h.To, h.Partition)
	}
	return end, cmp.Or(err, checkEnd(h.Partition, next, *h.NextEnd))
}
