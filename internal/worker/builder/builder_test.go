package builder

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/goleak"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/collection/segment"
	"github.com/cairn-search/cairn/internal/testkit/faultstore"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

func TestMain(m *testing.M) {
	slog.SetDefault(slog.New(slog.DiscardHandler))
	goleak.VerifyTestMain(m)
}

func mustBuild(w *ct.World, opts Options) Result {
	w.T.Helper()
	result, err := Build(w.T.Context(), w.Open(w.Store), opts)
	must.OK(w.T, err)
	return result
}

func expectBuild(w *ct.World, opts Options, want Result) {
	w.T.Helper()
	if got := mustBuild(w, opts); got != want {
		w.T.Fatalf("got %+v, want %+v", got, want)
	}
	w.Check()
}

func TestBuild(t *testing.T) {
	w := ct.New(t, 2, 2)
	expectBuild(w, Options{}, Result{Version: 1, Built: true})
	expectBuild(w, Options{}, Result{Version: 1})

	w.Append(0, 1, ct.Puts(0, 20, 0)...)
	var shares []float64
	expectBuild(w, Options{Progress: func(_ string, done float64) { shares = append(shares, done) }}, Result{Version: 2, Rows: 20, Built: true})
	if !slices.IsSorted(shares) || shares[len(shares)-1] != 1 {
		t.Errorf("progress: %v", shares)
	}

	w.Append(1, 2) // as after a rejected message
	expectBuild(w, Options{}, Result{Version: 2, Rows: 20})
	w.Append(1, 2, ct.Delete(7))
	expectBuild(w, Options{}, Result{Version: 3, Rows: 19, Built: true})
	cat, untouched := w.Now(), 1-segment.ShardOf("7", 2)
	if part := cat.ServingPart(untouched); !part.Same(cat.Version(2).Part(untouched)) || part.Covers.At(1).Offset != 2 {
		t.Errorf("the shard without writes has the part %+v", part)
	}
	expectBuild(w, Options{Force: true}, Result{Version: 4, Rows: 19, Built: true})
	if _, err := Build(t.Context(), w.Collection, Options{Shards: []int{2}}); err == nil || !strings.Contains(err.Error(), "no shard 2") {
		t.Errorf("a shard that does not exist: %v", err)
	}
}

func TestBuildReplacesADamagedPart(t *testing.T) {
	for name, cached := range map[string]bool{"from an older version": false, "from its cached copy": true} {
		t.Run(name, func(t *testing.T) {
			w := ct.New(t, 1, 1)
			var opts Options
			if cached {
				opts.Cache = w.Cache
			}
			for i := range 2 {
				w.Append(0, 1, ct.Puts(i, i+5, float32(i))...)
				mustBuild(w, opts)
			}
			ct.Damage(t, filepath.Join(w.Dir, w.Now().PartKey(w.Now().ServingPart(0))))
			if got := mustBuild(w, opts); got != (Result{Version: 3, Rows: 6, Built: true}) {
				t.Fatalf("got %+v", got)
			}
			_, err := w.Clean(t.Context(), collection.Retention{Versions: 1})
			must.OK(t, err)
			w.Check()
		})
	}
}

func TestWritesDuringABuildAreKept(t *testing.T) {
	for _, killed := range []bool{false, true} {
		w := ct.New(t, 1, 1)
		w.Append(0, 1, ct.Puts(0, 10, 0)...)
		ctx, kill := context.WithCancel(t.Context())
		var uploaded bool
		store := faultstore.New(w.Store, func(_ context.Context, call faultstore.Call) faultstore.Fault {
			if call.Op == "Upload" {
				w.Append(0, 1, ct.Delete(3), ct.Put(4, 99))
				uploaded = true
			} else if uploaded && killed {
				kill()
				return faultstore.Before
			}
			return faultstore.None
		})
		err := Run(ctx, Config{Store: store, Once: true})
		kill()
		if (err != nil) != killed || (w.Now().Serving == 0) != killed || len(w.Files(".index")) != 1 {
			t.Fatalf("killed %t: error %v, serving %d", killed, err, w.Now().Serving)
		}
		w.Check()
		must.OK(t, Run(t.Context(), Config{Store: w.Store, Once: true}))
		w.Check()
		if w.Now().ServingPart(0).Info.Rows != 9 {
			t.Errorf("the next part has %+v", w.Now().ServingPart(0).Info)
		}
	}
}

func TestALongBuildOutlastsAnOutageAtItsEnd(t *testing.T) {
	t.Parallel()
	w := ct.New(t, 1, 1)
	w.Append(0, 1, ct.Puts(0, 10, 0)...)
	var loads, uploads atomic.Int32
	store := faultstore.New(w.Store, func(_ context.Context, call faultstore.Call) faultstore.Fault {
		if call.Op == "Get" && strings.HasSuffix(call.Key, ".segment") {
			loads.Add(1)
			time.Sleep(2 * firstRetry) // the length of the build
		}
		if call.Op == "Upload" && uploads.Add(1) <= 4 {
			return faultstore.Before
		}
		return faultstore.None
	})
	result, err := Build(t.Context(), w.Open(store), Options{})
	must.OK(t, err)
	if result.Rows != 10 || loads.Load() != 1 {
		t.Errorf("got %+v after %d loads", result, loads.Load())
	}
	w.Check()
}

func TestManyReplacedRowsAreBuiltBeforeTheSchedule(t *testing.T) {
	t.Parallel()
	w := ct.New(t, 1, 1)
	w.Append(0, 1, ct.Puts(0, 1100, 0)...)
	mustBuild(w, Options{})
	var deletes []index.Row
	for id := range leastWrites {
		deletes = append(deletes, ct.Delete(id))
	}
	w.Append(0, 2, deletes...)
	ct.Start(t.Context(), t, Run, Config{Store: w.Store, Every: time.Hour, Poll: 50 * time.Millisecond})
	must.Eventually(t, "the deletes are built", func() bool { return w.Now().Serving == 2 })
	w.Check()
}

func TestOnceDoesNothingWhenNothingChanged(t *testing.T) {
	w := ct.New(t, 1, 2)
	once := func(shards ...int) (wrote bool) {
		store := faultstore.New(w.Store, nil)
		must.OK(t, Run(t.Context(), Config{Store: store, Once: true, Shards: shards}))
		return slices.ContainsFunc(store.Calls(), func(c faultstore.Call) bool { return c.Op == "Swap" || strings.Contains(c.Key, "parts") })
	}
	if once() {
		t.Error("built an empty collection")
	}
	w.Append(0, 1, ct.Puts(0, 20, 0)...)
	if !once(1) || w.Now().ServingPart(0) != nil || once(1) || once(5) {
		t.Errorf("with one shard: %+v", w.Now())
	}
	w.Check()
	if !once() || once() || w.Now().Version(2).Rows() != 20 {
		t.Errorf("with both: %+v", w.Now())
	}
	err := Run(t.Context(), Config{Store: w.Store, Once: true, Collections: []string{"absent"}})
	if !errors.Is(err, collection.ErrNotFound) {
		t.Errorf("a collection that does not exist: %v", err)
	}
}

func TestTheScheduleDoesNotUndoARollback(t *testing.T) {
	w := ct.New(t, 1, 1)
	for i := range 2 {
		w.Append(0, 1, ct.Put(i, 1))
		mustBuild(w, Options{})
	}
	must.OK(t, w.Rollback(t.Context(), 1))
	must.OK(t, Run(t.Context(), Config{Store: w.Store, Once: true}))
	var polls atomic.Int32
	stop := ct.Start(t.Context(), t, Run, Config{Store: w.Store, Every: time.Millisecond, Ready: func(bool) { polls.Add(1) }})
	must.Eventually(t, "the builder has polled often", func() bool { return polls.Load() > 50 })
	stop()
	if w.Now().Serving != 1 || len(w.Now().Versions) != 2 {
		t.Fatalf("serving %d", w.Now().Serving)
	}
	must.OK(t, Run(t.Context(), Config{Store: w.Store, Once: true, RollbackHold: time.Nanosecond}))
	must.OK(t, w.Rollback(t.Context(), 1))
	expectBuild(w, Options{}, Result{Version: 4, Rows: 2, Built: true})
}

func TestTwoBuildersKeepUpAndCleanUp(t *testing.T) {
	w := ct.New(t, 2, 2)
	registries := []*prometheus.Registry{prometheus.NewRegistry(), prometheus.NewRegistry()}
	store := faultstore.New(w.Store, nil)
	for _, reg := range registries {
		ct.Start(t.Context(), t, Run, Config{Store: store, Every: 10 * time.Millisecond, KeepVersions: 1, Grace: 20 * time.Millisecond, Registerer: reg})
	}
	for i := range 4 {
		w.Append(i%2, int64(i), append(ct.Puts(5*i, 5*i+20, float32(i)), ct.Delete(i))...)
		must.Eventually(t, "the write is built", func() bool {
			cat := w.Now()
			return cat.Covered(cat.ServingPart(1)).Total().Writes == int64(21*(i+1))
		})
		w.Check()
	}
	must.Eventually(t, "only the last version is left", func() bool { return len(w.Files(".segment")) == 0 && len(w.Files(".index")) == 2 })
	w.Check()
	var builds float64
	for _, reg := range registries {
		builds += ct.Metric(t, reg, "cairn_builder_builds_total")
	}
	if builds < 4 || ct.Metric(t, registries[0], "cairn_builder_snapshot_age_seconds") <= 0 {
		t.Errorf("counted %g builds, or the snapshot has no age", builds)
	}

	// The builders are held meanwhile, or on a busy machine the write could come after their short grace period.
	hold, _, release := faultstore.Block(func(faultstore.Call) bool { return true })
	store.Reset(hold)
	stray := w.Files(".index")[0]
	must.OK(t, w.Drop(t.Context()))
	key, err := filepath.Rel(w.Dir, stray)
	must.OK(t, err)
	must.OK(t, w.Store.Create(t.Context(), key, []byte("from a writer that outlived the drop")))
	release()
	must.Eventually(t, "the stray file is gone", func() bool { _, err := os.Stat(stray); return err != nil })
}
