package watch

import (
	"context"
	"fmt"
	"iter"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/testkit/faultstore"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/objectstore"
)

func newStore(t *testing.T) objectstore.Store {
	return must.Get(objectstore.Open(t.TempDir(), objectstore.Config{}))
}

func create(t *testing.T, store objectstore.Store, name string) *collection.Collection {
	settings := collection.Settings{Name: name, Schema: index.Schema{Dim: 2}, Topic: "topic", Partitions: 1, Shards: 1}
	return must.Get(collection.Create(t.Context(), store, settings, nil, false))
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
	w, r := New(cfg), recorder{make(chan string, 1), make(chan PollResult, 1)}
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

func TestEachIncarnationOfAWatchedNameGetsOneLoop(t *testing.T) {
	store, events := newStore(t), make(chan string, 16)
	create(t, store, "ignored")
	cfg := LoopsConfig{
		Config: Config{Store: store, Collections: []string{"things"}, Logger: slog.New(slog.DiscardHandler)},
		Poll:   time.Millisecond,
		Ready:  func(bool) {},
	}
	collectiontest.Start(t.Context(), t, func(ctx context.Context, cfg LoopsConfig) error {
		return RunLoops(ctx, cfg, func(ctx context.Context, c *collection.Collection, refreshed <-chan struct{}) {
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

// jobsUnderTest runs loops that report each signal, on a store that counts its calls.
type jobsUnderTest struct {
	t     *testing.T
	store *faultstore.Store
	polls atomic.Int64

	mu     sync.Mutex
	events map[string]int
}

func startJobs(t *testing.T, store objectstore.Store, rule faultstore.Rule) *jobsUnderTest {
	j := &jobsUnderTest{t: t, store: faultstore.New(store, rule), events: map[string]int{}}
	note := func(event string) {
		j.mu.Lock()
		defer j.mu.Unlock()
		j.events[event]++
	}
	cfg := LoopsConfig{
		Config: Config{Store: j.store, Logger: slog.New(slog.DiscardHandler), Dropped: func(name string) { note("dropped " + name) }},
		Poll:   time.Millisecond,
		Ready:  func(bool) { j.polls.Add(1) },
	}
	collectiontest.Start(t.Context(), t, func(ctx context.Context, cfg LoopsConfig) error {
		return RunLoops(ctx, cfg, func(ctx context.Context, c *collection.Collection, refreshed <-chan struct{}) {
			for {
				select {
				case <-refreshed:
					note("refreshed " + c.Catalog().Name)
				case <-ctx.Done():
					note("stopped " + c.Catalog().Name)
					return
				}
			}
		})
	}, cfg)
	return j
}

func (j *jobsUnderTest) await(event string, times int) {
	j.t.Helper()
	must.Eventually(j.t, event, func() bool { return j.count(event) >= times })
}

func (j *jobsUnderTest) count(event string) int {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.events[event]
}

// readsInPolls returns the calls other than listings that the next few polls make.
func (j *jobsUnderTest) readsInPolls() []faultstore.Call {
	for range 2 { // the first lets what is under way finish
		j.store.Reset(nil)
		until := j.polls.Load() + 5
		must.Eventually(j.t, "more polls", func() bool { return j.polls.Load() >= until })
	}
	return slices.DeleteFunc(j.store.Calls(), func(c faultstore.Call) bool { return c.Op == "List" })
}

func change(t *testing.T, c *collection.Collection) {
	must.OK(t, c.MarkStopped(t.Context(), collection.Stop{Offset: c.Catalog().Revision}))
}

// untagged is a store that cannot tell which objects have changed, like a directory whose times are whole seconds.
type untagged struct{ objectstore.Store }

func (u untagged) List(ctx context.Context, prefix, startAfter string) iter.Seq2[objectstore.Info, error] {
	return func(yield func(objectstore.Info, error) bool) {
		u.Store.List(ctx, prefix, startAfter)(func(info objectstore.Info, err error) bool {
			info.Tag = ""
			return yield(info, err)
		})
	}
}

func TestOnlyChangedCatalogsAreRead(t *testing.T) {
	for name, tagged := range map[string]bool{"with tags": true, "without": false} {
		t.Run(name, func(t *testing.T) {
			store := newStore(t)
			if !tagged {
				store = untagged{store}
			}
			create(t, store, "still")
			busy := create(t, store, "busy")
			must.OK(t, create(t, store, "old").Drop(t.Context()))
			j := startJobs(t, store, nil)
			j.await("dropped old", 1)
			j.await("refreshed busy", 1)
			change(t, busy)
			j.await("refreshed busy", 2)
			if reads := j.readsInPolls(); tagged != (len(reads) == 0) {
				t.Errorf("at rest it made the calls %v", reads)
			}
			if j.count("refreshed still") != 1 || j.count("refreshed busy") != 2 {
				t.Error("a loop was told of a catalog that had not changed")
			}

			must.OK(t, busy.Drop(t.Context()))
			j.await("dropped busy", 1)
			must.OK(t, store.Delete(t.Context(), "catalogs/still.json"))
			j.await("stopped still", 1)
			if reads := j.readsInPolls(); tagged && len(reads) > 0 {
				t.Errorf("with nothing left it made the calls %v", reads)
			}
		})
	}
}

func TestAFailedCheckIsRepeatedThoughNothingChanges(t *testing.T) {
	store := newStore(t)
	create(t, store, "things")
	startJobs(t, store, faultstore.FailCall(2, faultstore.Before)).await("refreshed things", 1)
}

func TestHungChecksHoldUpNoOtherName(t *testing.T) {
	t.Parallel()
	store := newStore(t)
	const hung = gateWidth + 1
	for i := range hung {
		create(t, store, fmt.Sprint("hung", i))
	}
	sound := create(t, store, "sound")
	var mu sync.Mutex
	waiting := map[string]int{}
	block, _, release := faultstore.Block(func(c faultstore.Call) bool { return strings.Contains(c.Key, "hung") })
	j := startJobs(t, store, func(ctx context.Context, c faultstore.Call) faultstore.Fault {
		add := func(n int) {
			mu.Lock()
			defer mu.Unlock()
			if waiting[c.Key] += n; waiting[c.Key] > 1 {
				t.Errorf("two reads of %s at once", c.Key)
			}
		}
		add(1)
		defer add(-1)
		return block(ctx, c)
	})
	j.await("refreshed sound", 1)
	change(t, sound)
	j.await("refreshed sound", 2)
	release()
	for i := range hung {
		j.await(fmt.Sprint("refreshed hung", i), 1)
	}
}

// slowHolder is a recorder whose Holds waits to be let through.
type slowHolder struct {
	recorder
	entered, proceed chan struct{}
}

func (s slowHolder) Holds(context.Context, string) (bool, error) {
	s.entered <- struct{}{}
	<-s.proceed
	return true, nil
}

func TestNewsDuringACheckGetsAnother(t *testing.T) {
	cfg := Config{Store: newStore(t), Logger: slog.New(slog.DiscardHandler)}
	create(t, cfg.Store, "things")
	w, s := New(cfg), slowHolder{recorder{polls: make(chan PollResult, 1)}, make(chan struct{}, 2), make(chan struct{})}
	collectiontest.Start(t.Context(), t, func(ctx context.Context, s slowHolder) error {
		w.Run(ctx, s)
		return nil
	}, s)
	receive(t, s.entered)
	if len(s.polls) > 0 {
		t.Error("the first poll was reported before its check was over")
	}
	outcomes := make(chan error, 2*maxPending)
	for range cap(outcomes) {
		w.Check("things", func(err error) { outcomes <- err })
	}
	close(s.proceed)
	for range maxPending {
		must.OK(t, receive(t, outcomes))
	}
	receive(t, s.polls)
	if len(s.entered) != 1 || len(outcomes) > 0 {
		t.Errorf("%d more checks, and %d outcomes beyond the bound", len(s.entered), len(outcomes))
	}
}

func TestListingsOfManyPagesAreSpacedOut(t *testing.T) {
	for names, want := range map[int]time.Duration{0: 0, 1000: 0, 1001: 4 * time.Second, 2020: 6 * time.Second, 100_000: 200 * time.Second} {
		if got := leastRest(names); got != want {
			t.Errorf("%d names: %v, want %v", names, got, want)
		}
	}
}
