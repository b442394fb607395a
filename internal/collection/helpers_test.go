package collection_test

import (
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/cairn-search/cairn/build"
	"github.com/cairn-search/cairn/internal/collection"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/testkit/faultstore"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const keepDeletes = 24 * time.Hour

// stage returns a draft with new parts for these shards, or for all.
func stage(w *ct.World, c *collection.Collection, shards ...int) *collection.Draft {
	w.T.Helper()
	return stageWith(w, c, build.Options{}, shards...)
}

func stageWith(w *ct.World, c *collection.Collection, opts build.Options, shards ...int) *collection.Draft {
	w.T.Helper()
	ctx := w.T.Context()
	if len(shards) == 0 {
		shards = c.Catalog().AllShards()
	}
	d, err := c.NewDraft(ctx, w.Cache, shards, true)
	must.OK(w.T, err)
	w.T.Cleanup(func() { d.Close(ctx) })
	for _, shard := range shards {
		s, err := d.Load(ctx, shard)
		must.OK(w.T, err)
		must.OK(w.T, d.Stage(s, keepDeletes, func(out io.Writer, forgetBefore int64) (int, error) {
			opts.ForgetDeletesBefore = forgetBefore
			return build.Update(ctx, out, c.Catalog().Schema, s.Index.Table(), opts)
		}))
		must.OK(w.T, s.Close())
	}
	return d
}

func publish(w *ct.World, shards ...int) *collection.Version {
	w.T.Helper()
	v, err := stage(w, w.Collection, shards...).Publish(w.T.Context())
	must.OK(w.T, err)
	return v
}

// halfDegree keeps files small. A build that sets the degree writes no delta.
var halfDegree = build.Options{Degree: 16}

func publishWhole(w *ct.World) *collection.Version {
	w.T.Helper()
	v, err := stageWith(w, w.Collection, halfDegree).Publish(w.T.Context())
	must.OK(w.T, err)
	return v
}

// extend makes the serving parts cover a log that has no new writes for them.
func extend(w *ct.World) {
	w.T.Helper()
	ctx := w.T.Context()
	d := must.Get(w.NewDraft(ctx, w.Cache, w.Catalog().AllShards(), true))
	defer d.Close(ctx)
	for _, shard := range d.Shards() {
		d.Keep(load(w, w.Collection, shard))
	}
	_, err := d.Publish(ctx)
	must.OK(w.T, err)
}

// restart forgets what the world's process has read and cached.
func restart(w *ct.World) {
	w.T.Helper()
	w.Collection, w.Cache = w.Open(w.Store), must.Get(collection.CacheConfig{Dir: w.T.TempDir()}.Open())
}

// wantProblems checks that verify names each of these files once, and nothing else.
func wantProblems(w *ct.World, paths ...string) {
	w.T.Helper()
	report := w.Verify(w.Cache)
	text := strings.Join(report.Problems, "\n")
	unnamed := func(path string) bool { return strings.Count(text, filepath.Base(path)) != 1 }
	if len(report.Problems) != len(paths) || slices.ContainsFunc(paths, unnamed) {
		w.T.Fatalf("verify found %q, want one problem for each of %q", report.Problems, paths)
	}
}

// requests counts the calls to keys with an extension.
func requests(store *faultstore.Store, ext string) (n int) {
	for _, call := range store.Calls() {
		if filepath.Ext(call.Key) == ext {
			n++
		}
	}
	return n
}

func sizeOf(paths ...string) (n int64) {
	for _, path := range paths {
		n += must.Get(os.Stat(path)).Size()
	}
	return n
}

// purge deletes all but the newest version, with no grace.
func purge(w *ct.World) {
	w.T.Helper()
	_, err := w.Clean(w.T.Context(), collection.Retention{Versions: 1})
	must.OK(w.T, err)
}

func load(w *ct.World, c *collection.Collection, shard int) *collection.Shard {
	w.T.Helper()
	s, err := c.Load(w.T.Context(), w.Cache, shard)
	must.OK(w.T, err)
	w.T.Cleanup(func() { must.OK(w.T, s.Close()) })
	return s
}

// background runs f, and returns a function that waits for its result.
func background(f func() error) func() error {
	done := make(chan error, 1)
	go func() { done <- f() }()
	return func() error { return <-done }
}
