package collection_test

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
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

func TestShardOfNeverChanges(t *testing.T) {
	// XXH64 of "a" is 0xd24ec4f1a98c6e5b, and of "abc" 0x44bc2cf5ad770999.
	if a, abc := segment.ShardOf("a", 256), segment.ShardOf("abc", 256); a != 0x5b || abc != 0x99 {
		t.Errorf("shards %#x and %#x", a, abc)
	}
}

func TestBadSettingsWriteNothing(t *testing.T) {
	w := ct.New(t, 1, 1)
	store := faultstore.New(w.Store, nil)
	for _, name := range []string{"", "..", "a/b", "../test", "a.b", "*", ">", "a b", "a\n", strings.Repeat("a", 300)} {
		s := ct.Settings(1, 1)
		s.Name = name
		if _, err := collection.Create(t.Context(), store, s, nil, false); err == nil {
			t.Errorf("created %q", name)
		}
		if _, err := collection.Open(t.Context(), store, name); err == nil {
			t.Errorf("opened %q", name)
		}
	}
	for want, change := range map[string]func(*collection.Settings){
		"topic":      func(s *collection.Settings) { s.Topic = "a b" },
		"partitions": func(s *collection.Settings) { s.Partitions = 0 },
		"shards":     func(s *collection.Settings) { s.Shards = collection.MaxShards + 1 },
		"dimensions": func(s *collection.Settings) { s.Dim = index.MaxDim + 1 },
	} {
		s := ct.Settings(1, 1)
		change(&s)
		if _, err := collection.Create(t.Context(), store, s, nil, false); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("bad %s: %v", want, err)
		}
	}
	if calls := store.Calls(); len(calls) > 0 {
		t.Errorf("the store was called: %v", calls)
	}
}

func TestDropAndCreateAgain(t *testing.T) {
	ctx, w := t.Context(), ct.New(t, 1, 1)
	w.Append(0, 1, ct.Put("old", 1))
	publish(w)
	_, err := collection.Create(ctx, w.Store, ct.Settings(1, 1), nil, false)
	must.Be(t, err, collection.ErrExists)
	stale, old := w.Open(w.Store), w.Catalog()
	writer, err := stale.NewWriter(ctx, 0)
	must.OK(t, err)

	must.OK(t, w.Drop(ctx))
	_, err = collection.Open(ctx, w.Store, ct.Name)
	must.Be(t, err, collection.ErrNotFound)
	if left := append(w.Files(".segment"), w.Files(".index")...); len(left) > 0 {
		t.Fatalf("a drop left %v", left)
	}

	// The topic still has the dropped rows.
	w.Collection, err = collection.Create(ctx, w.Store, ct.Settings(1, 1), []collection.Span{{Start: 0, End: 1}}, false)
	must.OK(t, err)
	if cat := w.Catalog(); cat.ID == old.ID || cat.Start[0].Offset != 1 {
		t.Fatalf("the new collection has id %s and starts at %v", cat.ID, cat.Start)
	}
	end, batch := w.Message(0, writer.Position(), 2, ct.Put("late", 1))
	must.OK(t, writer.Append(ctx, end, []*segment.Batch{batch}))
	must.Be(t, writer.Confirm(ctx), collection.ErrNotFound)
	clear(w.Want)
	w.Append(0, 3, ct.Put("new", 1))
	_, err = stale.Clean(ctx, collection.Retention{})
	must.Be(t, err, collection.ErrNotFound)
	must.Be(t, stale.Drop(ctx), collection.ErrNotFound)
	must.OK(t, collection.CleanDropped(ctx, w.Store, ct.Name))
	if files := w.Files(".segment"); len(files) != 1 {
		t.Errorf("segments: %v", files)
	}
	w.Check()
}

func TestANewCollectionStartsWithWhatItsTopicHolds(t *testing.T) {
	w, s := ct.New(t, 1, 1), ct.Settings(2, 1)
	s.Name = "other"
	c, err := collection.Create(t.Context(), w.Store, s, []collection.Span{{Start: 5, End: 9}, {Start: 0, End: 2}}, false)
	must.OK(t, err)
	if ends, err := c.Ends(t.Context()); err != nil || !maps.Equal(ends.Offsets(), protocol.Offsets{0: 5, 1: 0}) {
		t.Errorf("ends %v, %v", ends, err)
	}
}

func TestLostRepliesChangeTheCatalogOnce(t *testing.T) {
	ctx, w := t.Context(), ct.New(t, 1, 1)
	lossy := faultstore.New(w.Store, func(_ context.Context, call faultstore.Call) faultstore.Fault {
		if call.Op == "Swap" || call.Op == "Create" {
			return faultstore.After
		}
		return faultstore.None
	})
	s := ct.Settings(1, 1)
	s.Name = "other"
	other, err := collection.Create(ctx, lossy, s, nil, false)
	must.OK(t, err)
	must.OK(t, other.Drop(ctx))

	w.Append(0, 1, ct.Put("a", 1))
	v, err := stage(w, w.Open(lossy)).Publish(ctx)
	must.OK(t, err)
	if cat := w.Now(); v.Number != 1 || len(cat.Versions) != 1 || len(cat.Claims) != 0 {
		t.Errorf("catalog: %+v", cat)
	}
	w.Check()
}

func TestAStoreFailureIsLeftToTheCaller(t *testing.T) {
	w := ct.New(t, 1, 1)
	store := faultstore.New(w.Store, nil)
	c := w.Open(store)
	for n := range 2 { // the read, and the swap
		store.Reset(faultstore.FailCall(n+1, faultstore.Before))
		must.Be(t, c.MarkStopped(t.Context(), collection.Stop{Reason: "test"}), faultstore.ErrInjected)
	}
	if w.Now().Revision != 0 {
		t.Error("the change was tried again")
	}
}

func TestRacingChangesAreAllKept(t *testing.T) {
	const racers = 8
	w := ct.New(t, racers, 1)
	var g errgroup.Group
	for p := range racers {
		c := w.Open(w.Store)
		g.Go(func() error { return c.MarkStopped(t.Context(), collection.Stop{Partition: p, Reason: fmt.Sprint(p)}) })
	}
	must.OK(t, g.Wait())
	must.OK(t, w.MarkStopped(t.Context(), collection.Stop{Partition: 0, Reason: "0"}))
	must.OK(t, w.MarkRunning(t.Context(), 3))
	if cat := w.Now(); len(cat.Stops) != racers-1 || cat.Stops[3].Reason != "4" || cat.Revision != racers+1 {
		t.Errorf("revision %d has stops %v", cat.Revision, cat.Stops)
	}
}

func TestDamagedAndNewerCatalogsAreRefusedByName(t *testing.T) {
	w := ct.New(t, 1, 1)
	path := filepath.Join(w.Dir, "catalogs", "test.json")
	good, err := os.ReadFile(path)
	must.OK(t, err)
	for _, c := range []struct {
		data []byte
		want error
	}{
		{bytes.Replace(good, []byte(`"dim":4`), []byte(`"dim":5`), 1), index.ErrCorrupt},
		{good[:len(good)/2], index.ErrCorrupt},
		{bytes.Replace(good, []byte(`"format":`), []byte(`"format":9`), 1), index.ErrNewerFormat},
	} {
		must.OK(t, os.WriteFile(path, c.data, 0o600))
		_, err := collection.Open(t.Context(), w.Store, ct.Name)
		must.Be(t, err, c.want)
		if !strings.Contains(err.Error(), "catalogs/test.json") {
			t.Errorf("no name in %q", err)
		}
		_, err = collection.Create(t.Context(), w.Store, ct.Settings(1, 1), nil, false)
		must.Be(t, err, c.want)
	}
}
