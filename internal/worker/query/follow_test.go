package query

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/testkit/faultstore"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

func TestCollectionsComeAndGo(t *testing.T) {
	for how, poll := range map[string]time.Duration{"announced": never, "polled": 5 * time.Millisecond} {
		t.Run(how, func(t *testing.T) {
			w := newWorld(t)
			w.silent = poll != never
			p := w.start(Config{Poll: poll})
			w.create(2, 1).fill(0, 5)
			must.Eventually(w, "it is served", func() bool { return !w.unserved() && w.status(nil).Rows == 5 })
			w.fill(5, 9)
			must.Eventually(w, "it is followed", func() bool { return w.status(nil).Rows == 9 })
			w.build()
			must.Eventually(w, "it is swapped", func() bool { return w.status(nil).Snapshot == 1 })

			waiter := w.send(protocol.OpStatus, object{"after": object{"0": 99}})
			must.Eventually(w, "it waits", func() bool { return p.metric("requests_in_flight", "waiting") == 1 })
			must.OK(w, w.source.Drop(t.Context()))
			protocol.AnnounceCatalog(w.announcer(), name)
			if _, err := decode[object](waiter.NextMsg(must.Patience)); !errors.Is(err, protocol.NotFound) {
				t.Errorf("a request in hand got %v", err)
			}
			must.Eventually(w, "it is gone", func() bool { return w.unserved() && mappings(p) == 0 })

			w.create(3, 2).fill(0, 2)
			must.Eventually(w, "it is back", func() bool { return !w.unserved() && w.status(nil).Rows == 2 })
			w.equal(w.status(nil).Dim, 3)
		})
	}
}

func TestOnlyTheNamedCollectionsAreServed(t *testing.T) {
	w := newWorld(t).create(2, 1)
	w.start(Config{Collections: []string{"other"}})
	w.equal(w.unserved(), true)
	w.equal(must.Get(w.awaitServed(0)), 0)
	w.equal(must.Get(protocol.Workers(t.Context(), w.nc, "other"))[0].State, protocol.Absent)
}

func isSegment(c faultstore.Call) bool { return strings.HasSuffix(c.Key, ".segment") }
func isPart(c faultstore.Call) bool    { return strings.HasSuffix(c.Key, ".index") }

func TestNothingIsAnsweredUntilCaughtUp(t *testing.T) {
	w := newWorld(t).create(2, 1)
	w.fill(0, 10)
	w.build()
	w.fill(10, 20)
	rule, reached, release := faultstore.Block(isSegment)
	p := w.launch(Config{}, rule)
	w.receive(reached)
	w.equal(w.unserved(), true)
	w.equal(must.Get(protocol.Workers(t.Context(), w.nc, name))[0].State, protocol.Loading)
	w.fill(20, 30)
	release()
	w.receive(p.ready)
	w.equal(w.status(nil).Rows, 30)
}

func TestAStoreOutageIsReportedAndOutlived(t *testing.T) {
	w := newWorld(t).create(2, 1)
	w.fill(0, 10)
	p := w.start(Config{Poll: 10 * time.Millisecond})
	p.store.Reset(func(_ context.Context, c faultstore.Call) faultstore.Fault {
		if isSegment(c) {
			return faultstore.None
		}
		return faultstore.Before
	})
	w.build()
	must.Eventually(w, "it is reported", func() bool { return mentions(w.status(nil).Problems, "injected") })
	w.equal(len(w.search(object{"vector": origin}).Results[0].Hits), 10)
	p.store.Reset(nil)
	must.Eventually(w, "it recovers", func() bool { s := w.status(nil); return len(s.Problems) == 0 && s.Snapshot == 1 })
}

func TestAwaitServedWaitsForTheSlowestWorker(t *testing.T) {
	w := newWorld(t).create(2, 1)
	w.fill(0, 10)
	quick, slow := w.start(Config{Poll: never}), w.start(Config{Poll: never})
	rule, reached, release := faultstore.Block(isPart)
	slow.store.Reset(rule)
	w.silent = true
	w.build()
	var released atomic.Bool
	go func() {
		<-reached
		time.Sleep(600 * time.Millisecond) // longer than a roll call stays open
		released.Store(true)
		release()
	}()
	w.equal(must.Get(w.awaitServed(1)), 2)
	w.equal([]any{released.Load(), quick.metric("snapshot_version"), slow.metric("snapshot_version")}, []any{true, 1.0, 1.0})
}

func TestAwaitServedPassesOverAnotherStoresWorker(t *testing.T) {
	w := newWorld(t).create(2, 1)
	w.fill(0, 10)
	w.start(Config{})
	other := newWorld(t)
	other.url = w.url
	other.start(Config{})
	w.build()
	w.equal(must.Get(w.awaitServed(1)), 1)
}

func TestRollbackAndRetainedVersions(t *testing.T) {
	w := newWorld(t).create(2, 2)
	p := w.start(Config{})
	const versions = maxRetained + 2

	for v := range versions {
		w.fill(10*v, 10*v+10)
		w.build()
	}
	end := w.put(index.Row{ID: "0", Kind: index.Delete})

	var group sync.WaitGroup
	for v := 1; v <= versions; v++ {
		group.Go(func() {
			reply, err := ask[protocol.SearchReply](w, protocol.OpSearch, object{"vector": origin, "k": 1000, "snapshot": v})
			if err != nil || reply.Snapshot != int64(v) || len(reply.Results[0].Hits) != 10*v {
				t.Errorf("version %d: %v, %+v", v, err, reply.Position)
			}
		})
	}
	group.Wait()
	w.equal(len(w.get(object{"id": 0, "snapshot": versions}).Rows), 1)
	must.Eventually(w, "few are held", func() bool { return mappings(p) <= 2*(maxRetained+1) })
	w.refuses(protocol.OpSearch, object{"vector": origin, "snapshot": 99}, protocol.NotFound, "version 99")
	w.refuses(protocol.OpGet, object{"id": 0, "snapshot": 1, "after": end}, protocol.BadRequest, "no later writes")

	must.OK(w, w.source.Rollback(t.Context(), 1))
	must.Get(w.awaitServed(1))
	status := w.status(nil)
	w.equal([]any{status.Snapshot, status.Rows, status.Offsets}, []any{int64(1), 10*versions - 1, end})
	p.stop()
	w.equal(mappings(p), 0)
}

func TestACorruptSnapshotIsRefusedByName(t *testing.T) {
	w := newWorld(t).create(2, 1)
	w.fill(0, 10)
	w.build()
	warm := w.start(Config{Poll: never})
	w.silent = true
	w.fill(10, 20)
	w.build()
	key := w.source.Catalog().PartKey(w.source.Catalog().ServingPart(0))
	data := must.Get(os.ReadFile(filepath.Join(w.dir, key)))
	data[len(data)/2] ^= 1
	must.OK(w, os.WriteFile(filepath.Join(w.dir, key), data, 0o600))

	for n, restart := range []func(){func() {}, func() { warm.stop(); w.start(Config{}) }} {
		restart()
		if _, err := w.awaitServed(2); err == nil || !strings.Contains(err.Error(), key) {
			t.Errorf("waiting for it gave %v", err)
		}
		status := w.status(w.fill(20+n, 21+n))
		w.equal([]any{status.Snapshot, status.Rows, mentions(status.Problems, key)}, []any{int64(1), 21 + n, true})
		w.refuses(protocol.OpGet, object{"id": 1, "snapshot": 2}, protocol.Internal, key)
	}
	must.Get(w.awaitServed(w.build()))
	status := w.status(nil)
	w.equal([]any{status.Snapshot, status.Rows, len(status.Problems)}, []any{int64(3), 22, 0})
}

// load keeps searching until the result is called. It fails the test if a request fails, if a reply
// is older than the one before, or if it has fewer than rows hits.
func (w *world) load(clients, rows int) (stop func() int64) {
	var group sync.WaitGroup
	var stopped atomic.Bool
	var answered atomic.Int64
	for range clients {
		request := object{"vector": w.vectors.Next(), "k": rows}
		group.Go(func() {
			for seen := (protocol.Offsets{}); !stopped.Load(); answered.Add(1) {
				reply, err := ask[protocol.SearchReply](w, protocol.OpSearch, request)
				if err != nil || !reply.Offsets.Covers(seen) || len(reply.Results[0].Hits) != rows {
					w.Errorf("after offsets %v: %v, %+v", seen, err, reply)
					return
				}
				seen = reply.Offsets
				time.Sleep(100 * time.Microsecond) // leaves the builder some of a busy machine
			}
		})
	}
	stop = func() int64 {
		stopped.Store(true)
		group.Wait()
		return answered.Load()
	}
	w.Cleanup(func() { stop() })
	return stop
}

// clean keeps only the serving version, and deletes the rest at once.
func (w *world) clean() {
	for range 2 { // one pass retires, and the next deletes
		must.Get(w.source.Clean(w.Context(), collection.Retention{Versions: 1, Grace: time.Nanosecond}))
	}
}

func TestAWorkerPausedWhileItLoads(t *testing.T) {
	for paused, match := range map[string]func(faultstore.Call) bool{
		"its load":   isPart,
		"everything": func(c faultstore.Call) bool { return c.N > 1 }, // once it has read the catalog
	} {
		t.Run(paused, func(t *testing.T) {
			w := newWorld(t).create(2, 1)
			w.fill(0, 10)
			p := w.start(Config{Poll: never})
			stop := w.load(1, 10)
			w.silent = true
			w.build()
			rule, reached, release := faultstore.Block(func(c faultstore.Call) bool { return strings.HasPrefix(c.Key, "data/") && match(c) })
			p.store.Reset(rule)
			protocol.AnnounceCatalog(w.nc, name)
			w.receive(reached)
			first := w.source.Catalog().PartKey(w.source.Catalog().ServingPart(0))
			for v := 1; v <= 2; v++ {
				w.fill(10*v, 10*v+10)
				w.build()
			}
			w.clean()
			if _, err := w.store.Stat(t.Context(), first); err == nil {
				t.Fatal("version 1 is still there")
			}
			release()
			must.Get(w.awaitServed(3))
			status := w.status(w.fill(30, 35))
			w.equal([]any{status.Snapshot, status.Rows, len(status.Problems)}, []any{int64(3), 35, 0})
			stop()
		})
	}
}

// mappings counts the files in a worker's cache that are mapped. It sees none except on Linux.
func mappings(p *process) int {
	maps, _ := os.ReadFile("/proc/self/maps")
	files := map[string]bool{}
	for line := range strings.Lines(string(maps)) {
		if _, file, ok := strings.Cut(line, p.cache); ok {
			files[file] = true
		}
	}
	return len(files)
}

func liveHeap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // pools empty in two cycles
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestFiftySwapsUnderLoad(t *testing.T) {
	const rows, dim, swaps, warmUp = 200, 256, 50, 5
	w := newWorld(t).create(dim, 1)
	w.fill(0, rows)
	p := w.start(Config{})
	swap := func(n int) (answered int64) {
		stop := w.load(2, 10)
		for range n {
			w.status(w.fill(0, rows)) // the tail that each swap must let go of is 200 KB
			version := w.build()
			after := w.put(row("moved", append(make([]float32, dim-1), float32(version))...))
			must.Eventually(w, "it serves "+strconv.Itoa(int(version)), func() bool { return w.status(nil).Snapshot == version })
			w.equal(w.get(object{"id": "moved", "after": after}).Rows[0].Vector[dim-1], float32(version))
			w.clean()
		}
		answered = stop()
		p.store.Reset(nil) // it keeps a list of calls
		return answered
	}
	swap(warmUp)
	heap, goroutines := liveHeap(), runtime.NumGoroutine()
	answered := swap(swaps)
	if answered < swaps {
		t.Errorf("only %d searches ran", answered)
	}
	must.Eventually(w, "goroutines are flat", func() bool { return runtime.NumGoroutine() <= goroutines })
	if runtime.GOOS == "linux" {
		must.Eventually(w, "one file is mapped", func() bool { return mappings(p) == 1 })
	}
	if grown := liveHeap() - heap; grown > 2<<20 {
		t.Errorf("the heap grew by %d KiB", grown>>10)
	}
}
