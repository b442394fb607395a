package builder

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/cairn-search/cairn/internal/collection"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/testkit/faultstore"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// sleeper is a running builder that falls asleep at once, and hears no announcements.
type sleeper struct {
	t     *testing.T
	store *faultstore.Store
	reg   *prometheus.Registry
	polls atomic.Int64
	stop  func()
}

func startSleeper(w *ct.World, cfg Config, rule faultstore.Rule) *sleeper {
	s := &sleeper{t: w.T.(*testing.T), store: faultstore.New(w.Store, rule), reg: prometheus.NewRegistry()}
	cfg.Store, cfg.Registerer, cfg.Ready = s.store, s.reg, func(bool) { s.polls.Add(1) }
	cfg.Poll, cfg.SleepAfter = 2*time.Millisecond, cmp.Or(cfg.SleepAfter, time.Nanosecond)
	s.stop = ct.Start(w.T.Context(), w.T, Run, cfg)
	return s
}

func (s *sleeper) sleeping() float64 {
	return ct.Metric(s.t, s.reg, "cairn_builder_sleeping_collections")
}

// ownCalls returns the calls that are not polls, from now until many polls have passed.
func (s *sleeper) ownCalls() []faultstore.Call {
	from, until := len(s.store.Calls()), s.polls.Load()+20
	must.Eventually(s.t, "more polls", func() bool { return s.polls.Load() >= until })
	return slices.DeleteFunc(s.store.Calls()[from:], func(c faultstore.Call) bool { return c.Key == "catalogs/" })
}

func (s *sleeper) awaitRest(collections float64) {
	s.t.Helper()
	must.Eventually(s.t, "the builder only polls", func() bool { return s.sleeping() == collections && len(s.ownCalls()) == 0 })
}

func awaitBuilt(w *ct.World) {
	w.T.Helper()
	ends := must.Get(w.Ends(w.T.Context()))
	must.Eventually(w.T, "every write is built", func() bool {
		cat := w.Now()
		return !behind(cat, 0, ends) && !behind(cat, cat.Shards-1, ends)
	})
}

func TestBuildersOfDifferentShardsSleepAndWake(t *testing.T) {
	t.Parallel()
	w := ct.New(t, 2, 2)
	var builders []*sleeper
	for shard := range 2 {
		cfg := Config{Shards: []int{shard}, Every: 50 * time.Millisecond, KeepVersions: 1, Grace: 100 * time.Millisecond}
		builders = append(builders, startSleeper(w, cfg, nil))
	}
	for i := range 3 {
		for _, b := range builders {
			b.awaitRest(1)
		}
		w.Append(i%2, 1, ct.Puts(0, 20, float32(i))...)
		awaitBuilt(w)
	}
	must.Eventually(t, "only the last version is left", func() bool {
		return len(w.Files(".segment")) == 0 && len(w.Files(".index")) == 2 && len(w.Now().Retired) == 0
	})
	for _, b := range builders {
		b.awaitRest(1)
	}
	w.Check()
}

func TestAnIdleCollectionSleepsFromTheStart(t *testing.T) {
	t.Parallel()
	for name, stamp := range map[string]int64{"by its mark": time.Now().UnixMilli(), "by its stamps": 1} {
		t.Run(name, func(t *testing.T) {
			w := ct.New(t, 1, 1)
			w.Append(0, stamp, ct.Put(1, 1))
			if stamp > 1 {
				must.OK(t, w.MarkIdle(t.Context(), w.Now(), must.Get(w.Ends(t.Context()))))
			}
			startSleeper(w, Config{SleepAfter: time.Hour}, nil).awaitRest(1)
			if revision := w.Now().Revision; revision != 1 {
				t.Errorf("the catalog was written %d times", revision)
			}
		})
	}
}

func TestAMarkThatTheLogHasPassedIsNotSleptOn(t *testing.T) {
	t.Parallel()
	w := ct.New(t, 1, 1)
	since, ends := w.Now(), must.Get(w.Ends(t.Context()))
	w.Append(0, 1, ct.Put(1, 1))
	must.OK(t, w.MarkIdle(t.Context(), since, ends)) // by a builder that died before it read the ends again
	startSleeper(w, Config{Every: 20 * time.Millisecond}, nil)
	awaitBuilt(w)
}

func TestABuilderThatNeverSleepsLeavesNoMark(t *testing.T) {
	t.Parallel()
	w := ct.New(t, 1, 1)
	s := startSleeper(w, Config{SleepAfter: NeverSleep}, nil)
	must.Eventually(t, "the log is polled", func() bool {
		return len(slices.DeleteFunc(s.store.Calls(), func(c faultstore.Call) bool { return c.Op != "Stat" })) > 10
	})
	if s.sleeping() != 0 || w.Now().Revision != 0 {
		t.Errorf("%g asleep, and the catalog is %+v", s.sleeping(), w.Now())
	}
}

func TestASleepingBuilderWakesForWhatFallsDue(t *testing.T) {
	t.Parallel()
	cfg := Config{Every: 20 * time.Millisecond, RollbackHold: time.Second}
	for name, prepare := range map[string]func(*ct.World) faultstore.Rule{
		"the end of a rollback hold": func(w *ct.World) faultstore.Rule {
			mustBuild(w, Options{})
			must.OK(w.T, w.Rollback(w.T.Context(), 1))
			return nil
		},
		"a dead builder's claim lapsing": func(w *ct.World) faultstore.Rule {
			must.Get(w.NewDraft(w.T.Context(), w.Cache, []int{0}, false))
			return nil
		},
		"a retry": func(*ct.World) faultstore.Rule {
			var failed atomic.Bool
			return func(_ context.Context, c faultstore.Call) faultstore.Fault {
				if c.Op == "Get" && strings.HasSuffix(c.Key, ".segment") && !failed.Swap(true) {
					return faultstore.Before
				}
				return faultstore.None
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := ct.New(t, 1, 1)
			rule := prepare(w)
			w.Append(0, 1, ct.Put(1, 1))
			s := startSleeper(w, cfg, rule)
			awaitBuilt(w)
			s.awaitRest(1)
		})
	}
}

func TestADroppedNameIsCleanedTwiceAndThenLeftAlone(t *testing.T) {
	t.Parallel()
	w := ct.New(t, 1, 1)
	must.OK(t, w.Drop(t.Context()))
	var listings atomic.Int32
	s := startSleeper(w, Config{Grace: time.Millisecond}, func(ctx context.Context, c faultstore.Call) faultstore.Fault {
		if c.Op == "List" && strings.HasPrefix(c.Key, "data/") && listings.Add(1) == 2 {
			must.OK(t, w.Store.Create(ctx, c.Key+"late", []byte("from a writer that outlived the drop")))
		}
		return faultstore.None
	})
	must.Eventually(t, "the second clean-up", func() bool { return listings.Load() == 2 })
	s.awaitRest(0)
	if listings.Load() != 2 || len(w.Files("late")) > 0 {
		t.Errorf("%d clean-ups left %v", listings.Load(), w.Files("late"))
	}
}

func TestAHungCollectionHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	for name, once := range map[string]bool{"once": true, "running": false} {
		for _, hung := range []string{"catalogs/a", "data/a"} {
			t.Run(name+" "+hung, func(t *testing.T) {
				w := ct.New(t, 1, 1)
				settings := ct.Settings(1, 1)
				for _, settings.Name = range []string{"a-dropped", "a-live"} { // which sort first
					c := must.Get(collection.Create(t.Context(), w.Store, settings, nil, false))
					if settings.Name == "a-dropped" {
						must.OK(t, c.Drop(t.Context()))
					}
				}
				w.Append(0, 1, ct.Put(1, 1))
				stray := "data/" + ct.Name + "/of-a-dropped-incarnation"
				must.OK(t, w.Store.Create(t.Context(), stray, nil))
				rule, reached, release := faultstore.Block(func(c faultstore.Call) bool { return strings.HasPrefix(c.Key, hung) })
				ctx, cancel := context.WithCancel(t.Context())
				done := make(chan error)
				go func() {
					done <- Run(ctx, Config{Store: faultstore.New(w.Store, rule), Once: once, Every: 10 * time.Millisecond})
				}()
				<-reached
				awaitBuilt(w)
				must.Eventually(t, "the clean-up", func() bool { _, err := w.Store.Stat(ctx, stray); return err != nil })
				release()
				if !once {
					cancel()
				}
				must.OK(t, <-done)
				cancel()
			})
		}
	}
}
