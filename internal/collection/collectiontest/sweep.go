package collectiontest

import (
	"context"
	"fmt"
	"path"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/cairn-search/cairn/internal/testkit/faultstore"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/objectstore"
)

// Sweep runs work on forks of w, failing each of its store calls in turn, before and after the call
// takes effect. Each fault is tried twice: once alone, and once as a crash, which also ends work's
// context and fails every later call. Then check looks at the fork, knowing work's result.
// Up to parallel forks run at once. The sweep ends when a run makes too few calls to meet its fault,
// and returns how many it made.
func (w *World) Sweep(t *testing.T, parallel int, work func(context.Context, *World, objectstore.Store) error, check func(*World, error)) int {
	return w.sweep(t, parallel, func(faultstore.Call, []faultstore.Call) bool { return true }, work, check)
}

// SweepWrites is Sweep for work that is too slow to run for every call. It fails only the calls that change the
// store, and of the deletes only the first of each kind of file.
func (w *World) SweepWrites(t *testing.T, parallel int, work func(context.Context, *World, objectstore.Store) error, check func(*World, error)) int {
	return w.sweep(t, parallel, func(call faultstore.Call, picked []faultstore.Call) bool {
		if call.Op == "Delete" {
			return !slices.ContainsFunc(picked, func(c faultstore.Call) bool { return c.Op == call.Op && path.Ext(c.Key) == path.Ext(call.Key) })
		}
		return call.Op == "Create" || call.Op == "Swap" || call.Op == "Upload"
	}, work, check)
}

// sweep counts and fails only the calls that pick accepts, given those that it has accepted in the same run.
func (w *World) sweep(t *testing.T, parallel int, pick func(call faultstore.Call, picked []faultstore.Call) bool,
	work func(context.Context, *World, objectstore.Store) error, check func(*World, error),
) int {
	var g errgroup.Group
	g.SetLimit(parallel)
	var calls atomic.Int64 // of a run that met no fault
	for n := 1; calls.Load() == 0 && !t.Failed(); n++ {
		for name, fault := range map[string]faultstore.Fault{"before": faultstore.Before, "after": faultstore.After} {
			for _, crash := range []bool{false, true} {
				g.Go(func() error {
					t.Run(fmt.Sprintf("call %d %s, crash %t", n, name, crash), func(t *testing.T) {
						fork := w.Fork(t)
						ctx, cancel := context.WithCancel(t.Context())
						defer cancel()
						var mu sync.Mutex
						var picked []faultstore.Call
						store := faultstore.New(fork.Store, func(_ context.Context, call faultstore.Call) faultstore.Fault {
							mu.Lock()
							defer mu.Unlock()
							switch {
							case len(picked) == n && crash:
								cancel()
								return faultstore.Before
							case len(picked) < n && pick(call, picked):
								picked = append(picked, call)
								if len(picked) == n {
									return fault
								}
							}
							return faultstore.None
						})
						err := work(ctx, fork, store)
						if made := len(picked); made < n {
							must.OK(t, err)
							calls.Store(int64(made))
						}
						check(fork, err)
					})
					return nil
				})
			}
		}
	}
	must.OK(t, g.Wait())
	return int(calls.Load())
}
