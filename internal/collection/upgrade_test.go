package collection_test

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cairn-search/cairn/internal/admin/survey"
	"github.com/cairn-search/cairn/internal/collection"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/testkit/faultstore"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/objectstore"
)

// segmentFormats counts the store's segments by their formats.
func segmentFormats(w *ct.World) map[uint32]int {
	counts := map[uint32]int{}
	for _, path := range w.Files(".segment") {
		counts[binary.LittleEndian.Uint32(must.Get(os.ReadFile(path))[8:])]++
	}
	return counts
}

func TestReadingLeavesFormat1AsItIs(t *testing.T) {
	ctx, w := t.Context(), openFixture(t, format1Dir, format1Log())
	store := faultstore.New(w.Store, func(_ context.Context, call faultstore.Call) faultstore.Fault {
		if !strings.HasPrefix(call.Op, "Get") && !strings.HasPrefix(call.Op, "List") && call.Op != "Stat" {
			t.Errorf("a reader made the call %+v", call)
		}
		return faultstore.None
	})
	c := w.Open(store)
	must.Get(c.Ends(ctx))
	must.Get(survey.Verify(ctx, c, w.Cache, func(string, float64) {}))
	for shard := range 2 {
		s := load(w, c, shard)
		must.OK(t, c.Follow(ctx, s))
		w.CheckShard(s)
	}
}

// An older program refuses the catalog by its number, so it must not be able to meet anything newer before that.
func TestTheFirstWriteMovesTheCatalogToTheNewestFormat(t *testing.T) {
	testFirstWrites(t, format1Dir, format1Log())
	testFirstWrites(t, format2Dir, format2Log())
}

func testFirstWrites(t *testing.T, dir string, log []fixtureMessage) {
	ctx := t.Context()
	for name, write := range map[string]func(*ct.World){
		"a segment":    func(w *ct.World) { w.Append(0, 30000, ct.Delete(300)) },
		"a stop":       func(w *ct.World) { must.OK(t, w.MarkStopped(ctx, collection.Stop{Partition: 1, Reason: "test"})) },
		"a claim":      func(w *ct.World) { must.Get(w.NewDraft(ctx, w.Cache, []int{0}, true)).Close(ctx) },
		"a rollback":   func(w *ct.World) { must.OK(t, w.Rollback(ctx, w.Catalog().Versions[0].Number)) },
		"a clean-up":   purge,
		"an idle mark": func(w *ct.World) { markIdle(w, w.Collection) },
	} {
		w := openFixture(t, dir, log)
		w.Collection = w.Open(faultstore.New(w.Store, func(_ context.Context, call faultstore.Call) faultstore.Fault {
			if (call.Op == "Create" || call.Op == "Upload" || call.Op == "Delete") && w.Format() != ct.NewestFormat {
				t.Errorf("%s made the call %+v in the format of %s", name, call, dir)
			}
			return faultstore.None
		}))
		write(w)
		revision := w.Now().Revision
		must.OK(t, w.Upgrade(ctx))
		if w.Now().Revision != revision || w.Format() != ct.NewestFormat {
			t.Errorf("%s left format %d, or an upgrade to do", name, w.Format())
		}
		w.Check()
	}
}

func TestAnInterruptedUpgradeLosesNothing(t *testing.T) {
	v := variants[0]
	base := v.open(t, filepath.Join(variantsDir, v.name))
	ingest := func(ctx context.Context, w *ct.World, store objectstore.Store) error {
		writer, err := w.Open(store).NewWriter(ctx, 0)
		if err != nil {
			return err
		}
		end := writer.Position()
		end.Offset++
		return writer.Append(ctx, end, nil)
	}
	calls := base.SweepWrites(t, 4, ingest, func(w *ct.World, _ error) {
		if w.Format() == 1 && segmentFormats(w)[ct.NewestFormat] > 0 {
			w.T.Error("a catalog of format 1 has a newer segment")
		}
		w.Check()
		must.OK(w.T, ingest(w.T.Context(), w, w.Store))
		w.Check()
	})
	if calls != 2 {
		t.Errorf("swept %d writes, want the catalog and the segment", calls)
	}
}

func TestWhatFormat1StoredStaysInUse(t *testing.T) {
	w := openFixture(t, format1Dir, format1Log())
	// These rows lie outside the range of the built ones, and would call for a full build.
	w.Append(0, 6000, append(deletes(2550, 2650), ct.Delete("uint8"), ct.Delete("int8"))...)
	w.Append(2, 6000, ct.Delete(300)) // so would forgetting deletes, which a write to a new partition puts off
	old := w.Now().Version(1)
	for shard, p := range publish(w).Parts {
		if !slices.Equal(p.Earlier, old.Part(shard).Files()) {
			t.Errorf("shard %d is not a delta on its format 1 file: %v", shard, p.Files())
		}
	}
	if formats := segmentFormats(w); formats[1] != len(format1Log()) || formats[ct.NewestFormat] != 2 {
		t.Errorf("the segments have the formats %v", formats)
	}
	must.OK(t, w.Rollback(t.Context(), 1))
	purge(w)
	w.Check()
}

func TestAFileThatFormat1RetiredHasItsGracePeriod(t *testing.T) {
	w := openFixture(t, format1Dir, format1Log())
	cat := w.Catalog()
	key := cat.PartKey(&collection.Part{File: collection.File{Build: strings.Repeat("z", 16)}})
	must.OK(t, w.Store.Create(t.Context(), key, nil))
	retired := []collection.Retired{{At: time.Now(), Parts: []string{strings.TrimSuffix(key, ".index")}, Floor: cat.Trimmed}}
	addMember(t, w.CatalogPath(), "catalog", `"name"`, `"retired":`+string(must.Get(json.Marshal(retired))))
	for _, want := range []int{3, 3, 2} {
		restart(w)
		if want == 2 {
			w.Skew(time.Hour)
		}
		must.Get(w.Clean(t.Context(), collection.Retention{Versions: 1, Grace: time.Hour}))
		if got := w.Files(".index"); len(got) != want {
			t.Errorf("the store has %v, want %d files", got, want)
		}
	}
}
