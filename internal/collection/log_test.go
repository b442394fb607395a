package collection_test

import (
	"context"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/collection/segment"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/testkit/faultstore"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

func TestRacingWritersLeaveOneChain(t *testing.T) {
	ctx, w := t.Context(), ct.New(t, 1, 1)
	var writers [3]*collection.Writer
	for i := range writers {
		var err error
		writers[i], err = w.NewWriter(ctx, 0)
		must.OK(t, err)
	}
	middle, first := w.Message(0, collection.Position{}, 1, ct.Put("a", 1))
	end, second := w.Message(0, middle, 1, ct.Put("b", 2))
	must.OK(t, writers[0].Append(ctx, middle, []*segment.Batch{first}))
	must.Be(t, writers[1].Append(ctx, end, []*segment.Batch{first, second}), collection.ErrSuperseded)
	must.OK(t, writers[2].Append(ctx, middle, []*segment.Batch{first}))
	must.OK(t, writers[2].Append(ctx, end, []*segment.Batch{second}))
	w.Check()
}

// A writer sleeps at offset 0 while the log is built and cleaned up to 2. It then writes 0 to 3, whose
// end is a place that the real log, with a segment from 2 to 4, never has.
func TestAStalledWriterCannotForkTheLog(t *testing.T) {
	ctx, w := t.Context(), ct.New(t, 1, 1)
	stalled, err := w.Open(w.Store).NewWriter(ctx, 0)
	must.OK(t, err)
	readerHandle, enderHandle := w.Open(w.Store), w.Open(w.Store)
	reader := load(w, readerHandle, 0)
	var at [5]collection.Position
	var messages [4]*segment.Batch
	for i := range messages {
		at[i+1], messages[i] = w.Message(0, at[i], 1, ct.Put("a", float32(i)))
	}
	owner, err := w.NewWriter(ctx, 0)
	must.OK(t, err)
	for i := range 2 {
		must.OK(t, owner.Append(ctx, at[i+1], messages[i:i+1]))
		must.OK(t, owner.Confirm(ctx))
		publish(w)
	}
	purge(w)

	must.OK(t, stalled.Append(ctx, at[3], messages[:3]))
	must.Be(t, stalled.Append(ctx, at[4], messages[3:]), collection.ErrCleaned)
	if ends, err := enderHandle.Ends(ctx); err != nil || ends[0] != at[2] {
		t.Fatalf("the log ends at %v, %v", ends, err)
	}
	must.OK(t, owner.Append(ctx, at[4], messages[2:]))
	for range 2 {
		must.Be(t, readerHandle.Follow(ctx, reader), collection.ErrCleaned)
	}
	w.Check()
	purge(w)
	if len(w.Files(".segment")) != 1 {
		t.Errorf("segments: %v", w.Files(".segment"))
	}
}

func TestAMissingNextSegmentIsCheckedAgainstTheCatalog(t *testing.T) {
	w := ct.New(t, 1, 1)
	c := w.Open(w.Store)
	s := load(w, c, 0)
	for i := range 2 {
		w.Append(0, 1, ct.Put(i, 1))
		publish(w)
	}
	purge(w)
	must.Be(t, c.Advance(t.Context(), 0, 1, s), collection.ErrCleaned)
	must.Be(t, c.Follow(t.Context(), s), collection.ErrCleaned)
	w.CheckShard(load(w, c, 0))
}

func TestShardsAtDifferentPlacesShareOneReadOfTheLog(t *testing.T) {
	ctx, w := t.Context(), ct.New(t, 2, 2)
	store := faultstore.New(w.Store, nil)
	c := w.Open(store)
	behind := load(w, c, 0)
	w.Append(0, 1, ct.Puts(0, 10, 0)...)
	ahead := load(w, c, 1)
	for i := range 10 {
		w.Append(i%3, 2, ct.Puts(i, i+10, 1)...) // partition 2 was added to the topic
	}
	store.Reset(nil)
	must.OK(t, c.Follow(ctx, behind, ahead))
	w.CheckShard(behind)
	w.CheckShard(ahead)
	if got := behind.Positions().Offsets(); !maps.Equal(got, protocol.Offsets{0: 5, 1: 3, 2: 3}) || w.Now().Partitions != 2 {
		t.Errorf("offsets %v", got)
	}
	reads := 0
	for _, call := range store.Calls() {
		if strings.HasSuffix(call.Key, "00000/00000000000000000002.segment") {
			reads++
		}
	}
	if reads != 1 {
		t.Errorf("a segment was read %d times", reads)
	}

	w.Append(1, 3, ct.Delete(4))
	store.Reset(nil)
	must.OK(t, c.Advance(ctx, 1, 4, behind, ahead))
	must.OK(t, c.Advance(ctx, 1, 4, behind, ahead))
	if calls := store.Calls(); len(calls) != 1 {
		t.Errorf("an announcement cost %v", calls)
	}
	w.CheckShard(behind)
	w.CheckShard(ahead)
}

func TestFollowersMayOverlap(t *testing.T) {
	w := ct.New(t, 2, 1)
	s := load(w, w.Collection, 0)
	var g errgroup.Group
	for i := range 20 {
		w.Append(i%2, int64(i), ct.Put(i%7, float32(i)), ct.Delete(i%5))
		g.Go(func() error { return w.Follow(t.Context(), s) })
		g.Go(func() error { return w.Advance(t.Context(), i%2, int64(i/2+1), s) })
	}
	must.OK(t, g.Wait())
	w.CheckShard(s)
	if s.Writes() != 40 {
		t.Errorf("%d writes", s.Writes())
	}
}

func TestAColdStartFetchesSmallSegmentsTogether(t *testing.T) {
	const segments = 32
	w := ct.New(t, 1, 1)
	for i := range segments {
		w.Append(0, 1, ct.Put(i%5, float32(i)))
	}
	// No read returns until all have started, so one at a time would never finish.
	var started atomic.Int32
	var all sync.WaitGroup
	all.Add(1)
	store := faultstore.New(w.Store, func(_ context.Context, call faultstore.Call) faultstore.Fault {
		if strings.HasSuffix(call.Key, ".segment") {
			if started.Add(1) == segments {
				all.Done()
			}
			all.Wait()
		}
		return faultstore.None
	})
	w.CheckShard(load(w, w.Open(store), 0))
}

func TestALostOrDamagedSegmentIsNeverPassedOver(t *testing.T) {
	base := ct.New(t, 2, 1)
	for i := range 6 {
		base.Append(i%2, 1, ct.Put(i, 1))
	}
	for name, harm := range map[string]func(string){
		"lost":    func(path string) { must.OK(t, os.Remove(path)) },
		"damaged": func(path string) { ct.Damage(t, path) },
	} {
		t.Run(name, func(t *testing.T) {
			w := base.Fork(t)
			path := w.Files(".segment")[1]
			harm(path)
			_, err := w.Load(t.Context(), w.Cache, 0)
			must.Be(t, err, index.ErrCorrupt)
			if !strings.Contains(err.Error(), filepath.Base(path)) {
				t.Errorf("no name in %q", err)
			}
			report := w.Verify(w.Cache)
			if len(report.Problems) != 1 || !strings.Contains(report.Problems[0], filepath.Base(path)) {
				t.Errorf("problems: %q", report.Problems)
			}
			s, err := w.OpenShard(t.Context(), w.Cache, 0, 0)
			must.OK(t, err)
			must.Be(t, w.Follow(t.Context(), s), index.ErrCorrupt)
			if got := s.Positions().Offsets(); !maps.Equal(got, protocol.Offsets{0: 1, 1: 3}) {
				t.Errorf("followed to %v", got)
			}
		})
	}
}
