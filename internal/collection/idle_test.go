package collection_test

import (
	"context"
	"testing"

	"github.com/cairn-search/cairn/internal/collection"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/collection/segment"
	"github.com/cairn-search/cairn/internal/testkit/faultstore"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// markIdle does as a builder that is about to sleep, and returns the catalog that it would sleep on, or nil.
func markIdle(w *ct.World, c *collection.Collection) *collection.Catalog {
	ctx, since := w.T.Context(), c.Catalog()
	must.OK(w.T, c.MarkIdle(ctx, since, must.Get(c.Ends(ctx))))
	if marked := c.Catalog(); marked.IdleAt(must.Get(c.Ends(ctx))) {
		return marked
	}
	return nil
}

func TestASegmentAtAnyStepOfMarkingIsNoticed(t *testing.T) {
	for step := 1; ; step++ {
		w := ct.New(t, 1, 1)
		w.Append(0, 1, ct.Put(0, 0))
		store := faultstore.New(w.Store, nil)
		builder, written := w.Open(store), false
		store.Reset(func(_ context.Context, call faultstore.Call) faultstore.Fault {
			if call.N == step {
				w.Append(0, 1, ct.Put(1, 1))
				written = true
			}
			return faultstore.None
		})
		asleep := markIdle(w, builder)
		if !written {
			if asleep == nil || step < 5 {
				t.Fatalf("undisturbed, %d calls led to %+v", step-1, asleep)
			}
			return
		}
		if asleep != nil && asleep.Revision == w.Now().Revision && !asleep.IdleAt(must.Get(w.Ends(t.Context()))) {
			t.Errorf("a builder would sleep through a segment that came before its call %d", step)
		}
	}
}

func TestTheIdleMarkIsWrittenAndClearedOnlyWhenItMustBe(t *testing.T) {
	ctx, w := t.Context(), ct.New(t, 2, 1)
	w.Append(0, 1, ct.Put(0, 0))
	changes := func(what string, want int64, do func()) {
		t.Helper()
		before := w.Now().Revision
		do()
		if got := w.Now().Revision - before; got != want {
			t.Fatalf("%s changed the catalog %d times, want %d", what, got, want)
		}
	}
	early, earlyEnds := w.Now(), must.Get(w.Ends(ctx))
	changes("a mark", 1, func() { markIdle(w, w.Open(w.Store)) })
	changes("another builder's mark", 0, func() { markIdle(w, w.Open(w.Store)) })
	changes("clearing at the mark", 0, func() { must.OK(t, w.ClearIdleMark(ctx, earlyEnds)) })
	changes("a new writer", 0, func() { must.Get(w.NewWriter(ctx, 0)) })
	changes("a segment", 1, func() { w.Append(1, 1, ct.Put(1, 1)) })
	changes("the next segment", 0, func() { w.Append(0, 1, ct.Put(2, 1)) })
	changes("a later mark", 1, func() { markIdle(w, w.Open(w.Store)) })
	changes("a slow builder's mark", 0, func() { must.OK(t, w.MarkIdle(ctx, early, earlyEnds)) })

	killed := must.Get(w.NewWriter(ctx, 1))
	end, batch := w.Message(1, killed.Position(), 1, ct.Put(3, 1))
	changes("an unconfirmed segment", 0, func() { must.OK(t, killed.Append(ctx, end, []*segment.Batch{batch})) })
	changes("clearing after it", 1, func() { must.OK(t, w.ClearIdleMark(ctx, collection.Positions{{}, end})) })
}
