package builder

import (
	"context"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/cairn-search/cairn/index"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/objectstore"
)

func TestFaultSweep(t *testing.T) {
	t.Run("whole files", func(t *testing.T) {
		w := ct.New(t, 1, 2)
		for i := range 2 {
			w.Append(0, 1, ct.Puts(0, 10, float32(i))...)
			mustBuild(w, Options{})
		}
		w.Append(0, 1, append(ct.Puts(5, 15, 2), ct.Delete(0))...)
		wantSwept(t, w.Sweep(t, 8, buildAndClean, leavesOneVersion(w, 1)), 30)
	})
	for name, c := range map[string]struct{ deltasBefore, filesAfter int }{"a delta": {1, 3}, "a merge": {maxDeltas, 2}} {
		t.Run(name, func(t *testing.T) {
			rng := rand.New(rand.NewPCG(1, 1))
			w := withDeltas(t, rng, c.deltasBefore)
			writeAFew(w, rng)
			wantSwept(t, w.SweepWrites(t, 8, buildAndClean, leavesOneVersion(w, c.filesAfter)), 8)
		})
	}
	t.Run("leaving format 1", func(t *testing.T) {
		w := releasedWorld(t, "format1-variants/scan-int8")
		wantSwept(t, w.SweepWrites(t, 8, buildAndClean, leavesOneVersion(w, 1)), 8)
	})
}

func wantSwept(t *testing.T, calls, least int) {
	t.Helper()
	if calls < least {
		t.Errorf("swept only %d calls", calls)
	}
}

// buildAndClean runs a builder twice. The first run retires files and the second deletes them.
func buildAndClean(ctx context.Context, w *ct.World, store objectstore.Store) error {
	cfg := Config{Store: store, Once: true, KeepVersions: 1, Grace: time.Nanosecond, CacheDir: w.T.TempDir()}
	if err := Run(ctx, cfg); err != nil {
		return err
	}
	return Run(ctx, cfg)
}

// leavesOneVersion checks that a fork of base is sound after a fault, and that buildAndClean, if need be
// run again, leaves only the next version, whose parts have so many files.
func leavesOneVersion(base *ct.World, files int) func(*ct.World, error) {
	version, rows := base.Now().Serving+1, 0
	for _, r := range base.Want {
		if r.Kind == index.Put {
			rows++
		}
	}
	return func(w *ct.World, failed error) {
		w.Check()
		if failed != nil {
			must.OK(w.T, buildAndClean(w.T.Context(), w, w.Store))
			w.Check()
		}
		cat, segments := w.Now(), w.Files(".segment")
		if cat.Serving != version || len(cat.Versions) != 1 || cat.Version(version).Rows() != rows || w.Format() != ct.NewestFormat || len(segments) != 0 {
			w.T.Fatalf("ended with %+v and segments %v", cat, segments)
		}
		wantFiles(w, files)
	}
}
