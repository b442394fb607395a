package watch

import (
	"context"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/objectstore"
)

func newStore(t *testing.T) objectstore.Store {
	return must.Get(objectstore.Open(t.TempDir(), objectstore.Config{}))
}

func create(t *testing.T, store objectstore.Store, name string) *collection.Collection {
	settings := collection.Settings{Name: name, Schema: index.Schema{Dim: 2}, Topic: "topic", Partitions: 1, Shards: 1}
	return must.Get(collection.Create(t.Context(), store, settings, nil))
}

func receive[T any](t *testing.T, c <-chan T) T {
	t.Helper()
	select {
	case v := <-c:
		return v
	case <-time.After(must.Patience):
		t.Fatal("timed out")
		panic("unreachable")
	}
}

// recorder is a Worker that holds nothing and polls only once.
type recorder struct {
	Config
	started chan string
	polls   chan PollResult
}

func (r recorder) Holds(context.Context, string) (bool, error) { return false, nil }

func (r recorder) Start(_ context.Context, c *collection.Collection) { r.started <- c.Catalog().Name }

func (r recorder) Polled(_ context.Context, result PollResult) time.Duration {
	r.polls <- result
	return time.Hour
}

func TestCheckTellsTheOutcomeAndLogsAFailureOnce(t *testing.T) {
	var log strings.Builder
	cfg := Config{Store: newStore(t), Logger: slog.New(slog.NewTextHandler(&log, nil))}
	must.OK(t, cfg.Store.Create(t.Context(), "catalogs/damaged.json", []byte("{")))
	w, r := New(cfg), recorder{cfg, make(chan string, 1), make(chan PollResult, 1)}
	stop := collectiontest.Start(t.Context(), t, func(ctx context.Context, r recorder) error {
		w.Run(ctx, r)
		return nil
	}, r)
	check := func(name string) error {
		outcome := make(chan error, 1)
		w.Check(name, func(err error) { outcome <- err })
		return receive(t, outcome)
	}

	if result := receive(t, r.polls); !result.Listed || len(result.Errors) != 1 {
		t.Errorf("the poll gave %+v", result)
	}
	must.Be(t, check("damaged"), index.ErrCorrupt)
	must.OK(t, check("absent"))
	create(t, cfg.Store, "new")
	must.OK(t, check("new"))
	if name := receive(t, r.started); name != "new" {
		t.Errorf("started %q", name)
	}
	stop()
	if strings.Count(log.String(), "\n") != 1 {
		t.Errorf("logged:\n%s", &log)
	}
}

func TestEachIncarnationOfAWatchedNameGetsOneJob(t *testing.T) {
	store, events := newStore(t), make(chan string, 16)
	create(t, store, "ignored")
	cfg := JobsConfig{
		Config: Config{Store: store, Collections: []string{"things"}, Logger: slog.New(slog.DiscardHandler)},
		Poll:   time.Millisecond,
		Ready:  func(bool) {},
	}
	collectiontest.Start(t.Context(), t, func(ctx context.Context, cfg JobsConfig) error {
		return RunJobs(ctx, cfg, func(ctx context.Context, c *collection.Collection, refreshed <-chan struct{}) {
			<-refreshed
			events <- "start " + c.Catalog().ID
			<-ctx.Done()
			events <- "stop " + c.Catalog().ID
		})
	}, cfg)
	expect := func(want string) {
		t.Helper()
		if got := receive(t, events); got != want {
			t.Fatalf("got %q, want %q", got, want)
		}
	}

	first := create(t, store, "things")
	expect("start " + first.Catalog().ID)
	must.OK(t, first.Drop(t.Context()))
	second := create(t, store, "things")
	expect("stop " + first.Catalog().ID)
	expect("start " + second.Catalog().ID)
}
