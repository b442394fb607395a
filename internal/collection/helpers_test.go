package collection_test

import (
	"io"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/cairn-search/cairn/build"
	"github.com/cairn-search/cairn/internal/collection"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const keepDeletes = 24 * time.Hour

// stage returns a draft with new parts for these shards, or for all.
func stage(w *ct.World, c *collection.Collection, shards ...int) *collection.Draft {
	w.T.Helper()
	ctx := w.T.Context()
	if len(shards) == 0 {
		for shard := range c.Catalog().Shards {
			shards = append(shards, shard)
		}
	}
	d, err := c.NewDraft(ctx, w.Cache, shards, true)
	must.OK(w.T, err)
	w.T.Cleanup(func() { d.Close(ctx) })
	for _, shard := range shards {
		s, err := d.Load(ctx, shard)
		must.OK(w.T, err)
		must.OK(w.T, d.Stage(s, keepDeletes, func(out io.Writer, forgetBefore int64) (int, error) {
			return build.Update(ctx, out, c.Catalog().Schema, s.Index.Table(), build.Options{ForgetDeletesBefore: forgetBefore})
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
