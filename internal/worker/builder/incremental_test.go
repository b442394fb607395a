package builder

import (
	"context"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/testkit/faultstore"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// maxDeltas is how many deltas a part takes before a build merges them.
const maxDeltas = 8

// withDeltas returns one shard whose part is a whole file and some deltas.
func withDeltas(t *testing.T, rng *rand.Rand, deltas int) *ct.World {
	w := ct.New(t, 2, 1)
	w.Append(0, 1, ct.Scattered(rng, 0, ct.GraphRows)...)
	mustBuild(w, Options{Cache: w.Cache})
	for range deltas {
		writeAFew(w, rng)
		must.OK(t, Run(t.Context(), Config{Store: w.Store, Once: true, KeepVersions: 2, Grace: 1}))
	}
	wantFiles(w, 1+deltas)
	return w
}

// writeAFew replaces, deletes and adds rows.
func writeAFew(w *ct.World, rng *rand.Rand) {
	at := rng.IntN(ct.GraphRows)
	w.Append(0, 1, slices.Concat(ct.Scattered(rng, at, at+4), ct.Scattered(rng, at+5000, at+5004), []index.Row{ct.Delete(at + 4)})...)
}

// wantFiles checks how many files each serving part has.
func wantFiles(w *ct.World, want int) {
	w.T.Helper()
	cat := w.Now()
	for shard := range cat.Shards {
		if files := cat.ServingPart(shard).Files(); len(files) != want {
			w.T.Fatalf("shard %d of version %d has the files %v, want %d", shard, cat.Serving, files, want)
		}
	}
}

// releasedWorld returns a copy of a store that the release of format 1 wrote. The tests of package collection
// hold that store to its log, so here it is enough to read what it should hold from it.
func releasedWorld(t *testing.T, fixture string) *ct.World {
	w := ct.Copy(t, filepath.Join("../../collection/testdata", fixture))
	for shard := range w.Catalog().Shards {
		s := must.Get(w.Load(t.Context(), w.Cache, shard))
		table := s.Index.Table()
		for i := range table.Len() {
			r := table.Row(i)
			if r.Kind == index.Put {
				r, _, _ = s.Index.Lookup(r.ID)
			}
			w.Want[r.ID] = r
		}
		must.OK(t, s.Close())
	}
	return w
}

func TestNoDeltaIsBuiltOnWhatOnlyTheCacheHas(t *testing.T) {
	base := withDeltas(t, rand.New(rand.NewPCG(1, 1)), 1)
	for name, harm := range map[string]func(w *ct.World, first string) error{
		"a missing file":   func(_ *ct.World, first string) error { return os.Remove(first) },
		"a file cut short": func(_ *ct.World, first string) error { return os.Truncate(first, 100) },
		"a missing model":  func(w *ct.World, _ string) error { return os.Remove(w.Files(".model")[0]) },
	} {
		t.Run(name, func(t *testing.T) {
			w, rng := base.Fork(t), rand.New(rand.NewPCG(2, 2))
			cfg := Config{Store: w.Store, Once: true, KeepVersions: 1, Grace: 1, CacheDir: t.TempDir()}
			writeAFew(w, rng)
			must.OK(t, Run(t.Context(), cfg))
			wantFiles(w, 3)
			must.OK(t, harm(w, filepath.Join(w.Dir, w.Now().PartKey(&collection.Part{File: w.Now().ServingPart(0).Earlier[0]}))))
			writeAFew(w, rng)
			must.OK(t, Run(t.Context(), cfg))
			wantFiles(w, 1)
			w.Check()
		})
	}
}

func TestBuildReplacesADamagedDelta(t *testing.T) {
	w := withDeltas(t, rand.New(rand.NewPCG(1, 1)), 2)
	ct.Damage(t, filepath.Join(w.Dir, w.Now().PartKey(w.Now().ServingPart(0))))
	mustBuild(w, Options{})
	wantFiles(w, 1)
	must.Get(w.Clean(t.Context(), collection.Retention{Versions: 1}))
	w.Check()
}

func TestABuildReplacesALostManifest(t *testing.T) {
	for name, build := range map[string]func(*ct.World){
		"by hand":     func(w *ct.World) { mustBuild(w, Options{}) },
		"by a worker": func(w *ct.World) { must.OK(w.T, Run(w.T.Context(), Config{Store: w.Store, Once: true})) },
	} {
		t.Run(name, func(t *testing.T) {
			w := ct.New(t, 1, 2)
			for i := range 3 {
				w.Append(0, 1, append(ct.Puts(i, i+10, float32(i)), ct.Delete(i))...)
				mustBuild(w, Options{})
			}
			must.Get(w.Clean(t.Context(), collection.Retention{Versions: 2}))
			for _, path := range w.Files(".manifest") {
				if strings.Contains(path, w.Now().Version(3).Manifest) {
					must.OK(t, os.Remove(path))
				}
			}
			build(w)
			must.Get(w.Clean(t.Context(), collection.Retention{Versions: 1}))
			w.Check()
			if cat := w.Now(); cat.Serving != 4 || cat.Version(4).Rows() != 9 {
				t.Errorf("ended with %+v", cat)
			}
		})
	}
}

func TestABuildStartsAgainIfItsEarlierFilesAreRetired(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	w := withDeltas(t, rng, 0)
	// A full build of less of the log is published, and cleaned up after, while the delta is uploaded.
	rival := stageWhole(w)
	writeAFew(w, rng)
	uploads := 0
	store := faultstore.New(w.Store, func(ctx context.Context, call faultstore.Call) faultstore.Fault {
		if call.Op == "Upload" {
			uploads++
			if uploads == 1 {
				must.Get(rival.Publish(ctx))
				must.Get(w.Clean(ctx, collection.Retention{Versions: 1}))
			}
		}
		return faultstore.None
	})
	_, err := Build(t.Context(), w.Open(store), Options{})
	must.OK(t, err)
	w.Check()
	if cat := w.Now(); uploads != 2 || !slices.Equal(cat.ServingPart(0).Earlier, cat.Version(2).Part(0).Files()) {
		t.Errorf("after %d uploads the part has the files %v", uploads, cat.ServingPart(0).Files())
	}
}

func stageWhole(w *ct.World) *collection.Draft {
	ctx := w.T.Context()
	draft := must.Get(w.NewDraft(ctx, w.Cache, []int{0}, false))
	w.T.Cleanup(func() { draft.Close(ctx) })
	sb := newShardBuild(w.Collection, Options{})
	sb.replace[0] = w.Catalog().ServingPart(0)
	must.OK(w.T, sb.stage(ctx, draft, 0, sb.Progress))
	return draft
}
