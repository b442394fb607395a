package collection_test

import (
	"io"
	"testing"
	"time"

	"github.com/cairn-search/cairn/build"
	"github.com/cairn-search/cairn/internal/collection"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/testkit/faultstore"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// wide is so many shards and partitions that a cost which follows their product stands out.
const wide = 32

// wideWorld has one segment in each partition, with rows for nearly every shard.
func wideWorld(t *testing.T, rowsPerSegment int) *ct.World {
	w := ct.New(t, wide, wide)
	for p := range wide {
		w.Append(p, time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC).UnixMilli(), ct.Puts(p*rowsPerSegment, (p+1)*rowsPerSegment, 0.1)...)
	}
	return w
}

// stageChanged stages the shards that have new writes and keeps the others, as the builder does.
func stageChanged(w *ct.World) *collection.Draft {
	ctx := w.T.Context()
	d := must.Get(w.NewDraft(ctx, w.Cache, w.Catalog().AllShards(), true))
	for _, shard := range d.Shards() {
		if must.Get(d.KeepIfUnchanged(ctx, shard)) {
			continue
		}
		s := must.Get(d.Load(ctx, shard))
		must.OK(w.T, d.Stage(s, keepDeletes, func(out io.Writer, _ int64) (int, error) {
			return build.Update(ctx, out, w.Catalog().Schema, s.Index.Table(), build.Options{})
		}))
		must.OK(w.T, s.Close())
	}
	return d
}

func TestTheCatalogDoesNotGrowWithShardsTimesPartitions(t *testing.T) {
	// A place in the log takes about 50 bytes. The catalog has the log's start, how far it is trimmed, and the
	// floors of up to eight retirements. The parts of one version would add over 100 KB.
	const limit = 4<<10 + 10*wide*50
	ctx, w := t.Context(), wideWorld(t, 4)
	check := func(when string) {
		t.Helper()
		if size := sizeOf(w.CatalogPath()); size > limit {
			t.Fatalf("%s the catalog has %d bytes, want at most %d", when, size, limit)
		}
	}
	const builds, kept = 16, 3
	for i := range builds {
		w.Append(i, 1, ct.Put(i, 1))
		d := stageChanged(w)
		check("during a claim")
		must.Get(d.Publish(ctx))
		d.Close(ctx)
		w.Skew(time.Second)
		must.Get(w.Clean(ctx, collection.Retention{Versions: kept, Grace: time.Hour}))
		check("within the grace period")
	}
	if manifests := len(w.Files(".manifest")); manifests != builds || w.Now().Trimmed.Total().Offset != 0 {
		t.Errorf("within the grace period %d manifests are left of %d, and the log is trimmed to %v", manifests, builds, w.Now().Trimmed)
	}
	w.Skew(time.Hour)
	must.Get(w.Clean(ctx, collection.Retention{Versions: kept, Grace: time.Hour}))
	if manifests, segments := len(w.Files(".manifest")), len(w.Files(".segment")); manifests != kept || segments != kept-1 {
		t.Errorf("after it %d manifests and %d segments are left", manifests, segments)
	}
	w.Check()
}

func TestAReaderFetchesOnlyTheCatalogsAndManifestsThatAreNew(t *testing.T) {
	w := ct.New(t, 1, 2)
	for i := range 3 {
		w.Append(0, 1, ct.Put(i, 1))
		publish(w)
	}
	store := faultstore.New(w.Store, nil)
	c := w.Open(store)
	expect := func(after string, catalogBytes int64, manifests int) {
		t.Helper()
		for range 3 {
			must.Get(c.Refresh(t.Context()))
		}
		if read, _ := store.Bytes(".json"); read != catalogBytes || requests(store, ".manifest") != manifests {
			t.Errorf("after %s it read %d bytes of catalogs and %d manifests, want %d and %d",
				after, read, requests(store, ".manifest"), catalogBytes, manifests)
		}
		store.Reset(nil)
	}
	expect("opening", sizeOf(w.CatalogPath()), 3)
	expect("no change", 0, 0)
	must.OK(t, w.Rollback(t.Context(), 2))
	expect("a rollback", sizeOf(w.CatalogPath()), 0)
	publish(w)
	expect("a build", sizeOf(w.CatalogPath()), 1)

	must.Get(stage(w, c).Publish(t.Context()))
	must.Get(c.Refresh(t.Context()))
	if read, _ := store.Bytes(".manifest"); read != 0 {
		t.Errorf("it read %d bytes of the manifest that it wrote", read)
	}
}

func TestReadingAWideLog(t *testing.T) {
	base := wideWorld(t, 400)
	logBytes := sizeOf(base.Files(".segment")...)

	t.Run("a build of every shard fetches it once", func(t *testing.T) {
		w := base.Fork(t)
		store := faultstore.New(w.Store, nil)
		d := must.Get(w.Open(store).NewDraft(t.Context(), w.Cache, w.Catalog().AllShards(), true))
		defer d.Close(t.Context())
		rows := 0
		for _, shard := range d.Shards() {
			s := must.Get(d.Load(t.Context(), shard))
			rows += s.Index.Stats().Rows
			if shard%8 == 0 {
				w.CheckShard(s)
			}
			must.OK(t, s.Close())
		}
		if read, _ := store.Bytes(".segment"); rows != len(w.Want) || read != logBytes || requests(store, ".segment") != wide {
			t.Errorf("%d rows from %d bytes in %d requests, want %d from %d in %d", rows, read, requests(store, ".segment"), len(w.Want), logBytes, wide)
		}
		// Besides the segments, each partition is listed and each shard reads the catalog.
		if calls := len(store.Calls()); calls > 4*wide {
			t.Errorf("%d requests in all", calls)
		}
	})

	t.Run("one shard fetches its own sections", func(t *testing.T) {
		const front = 3 << 10 // of each segment, which has the directory
		w := base.Fork(t)
		for _, shard := range []int{0, wide / 2, wide - 1} {
			store := faultstore.New(w.Store, nil)
			w.CheckShard(load(w, w.Open(store), shard))
			limit := wide*front + 2*logBytes/wide
			if read, _ := store.Bytes(".segment"); read > limit || limit > logBytes/4 || requests(store, ".segment") > 2*wide {
				t.Errorf("shard %d read %d bytes of %d in %d requests, want at most %d", shard, read, logBytes, requests(store, ".segment"), limit)
			}
		}
	})
}
