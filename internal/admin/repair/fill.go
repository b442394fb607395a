package repair

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/pause"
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
	hole   *collection.Hole
	replay replay
	// start is the hole's, after any offsets that ingest skipped, and cuts are where the new segments end.
	start collection.Position
	cuts  []int64
}

// newFiller returns a filler once it has read the hole's messages and found them right.
func (r *round) newFiller(ctx context.Context, h *collection.Hole) (_ *filler, err error) {
	r.Build.Progress("reading Kafka", -1)
	f := &filler{round: r, hole: h, start: h.From}
	if later := cmp.Or(h.End, witnessEnd(h)); later != nil {
		// Had Kafka been trimmed anywhere after the start of the hole, it would lack that start too.
		f.start.Offset, f.start.Skipped = min(h.From.Offset+later.Skipped-h.From.Skipped, h.To), later.Skipped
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
	// A reader looks for the segment that is named by its own offset, so one must start wherever a reader stands.
	f.cuts = slices.Clone(h.Cuts)
	if r.Readers != nil {
		for _, offsets := range r.Readers(ctx) {
			f.cuts = append(f.cuts, offsets[int32(h.Partition)])
		}
	}
	f.cuts = slices.DeleteFunc(f.cuts, func(cut int64) bool { return cut < f.start.Offset || cut == h.From.Offset || cut >= to })
	f.cuts = slices.Compact(slices.Sorted(slices.Values(append(f.cuts, to))))
	return f, f.run(ctx, func(int64, collection.Position, []*collection.Batch) error { return nil })
}

func witnessEnd(h *collection.Hole) *collection.Position {
	if h.Next == nil {
		return nil
	}
	return &h.Next.End
}

func (f *filler) fill(ctx context.Context) error {
	// A worker that wrote the lost segment goes on from its end. That is Kafka's end, unless the worker is about
	// to write the next one, which then gives the hole its true end.
	if f.hole.Open {
		pause.For(ctx, writerPatience)
		outgrown, err := f.c.Outgrown(ctx, f.hole)
		if err != nil {
			return err
		} else if outgrown {
			return collection.ErrSuperseded
		}
		f.replay.Rejects = true
	}
	return f.run(ctx, func(first int64, end collection.Position, batches []*collection.Batch) error {
		return f.c.Fill(ctx, f.hole, first, end, batches)
	})
}

// run passes the segments to store, in order. The last is passed only if the hole has come out right.
func (f *filler) run(ctx context.Context, store func(first int64, end collection.Position, batches []*collection.Batch) error) error {
	first, pos, to := f.hole.From.Offset, f.start, f.cuts[len(f.cuts)-1]
	var batches []*collection.Batch
	var size int
	seal := func() error {
		err := store(first, pos, batches)
		first, batches, size = pos.Offset, nil, 0
		return err
	}
	for _, cut := range f.cuts {
		err := f.replay.run(ctx, pos, cut, func(end collection.Position, batch *collection.Batch) error {
			pos, batches, size = end, append(batches, batch), size+batch.Size()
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
	if h.Next == nil {
		return end, nil
	}
	following, err := f.replayer(ctx, h.Partition, end.Offset, h.Next.End.Offset)
	if _, lost := errors.AsType[lacking](err); lost && h.End != nil {
		return end, nil // Kafka was rewound to just after the hole
	} else if err != nil {
		return end, err
	}
	next, rows := end, uint64(0)
	err = following.run(ctx, end, h.Next.End.Offset, func(pos collection.Position, batch *collection.Batch) error {
		digest, err := f.cat.Digest(batch, pos)
		next, rows = pos, rows+digest
		return err
	})
	if err == nil && rows != h.Next.Rows {
		err = lacks("Kafka has other rows from offset %d of partition %d than those that were stored", h.To, h.Partition)
	}
	return end, cmp.Or(err, checkEnd(h.Partition, next, h.Next.End))
}
