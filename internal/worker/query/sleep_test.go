package query

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/testkit/faultstore"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/worker/query/op"
)

// drowsy puts a collection to sleep almost at once, and never polls.
var drowsy = Config{SleepAfter: time.Millisecond, Poll: never}

func (w *world) awaitSleep(p *process, collections int) {
	w.Helper()
	must.Eventually(w, "they sleep", func() bool { return p.metric("sleeping_collections") == float64(collections) })
}

// awake reports whether the collection is loaded, without waking it.
func (w *world) awake(p *process) bool { return p.metric("rows", w.name) > 0 }

func (w *world) owns(c faultstore.Call) bool { return strings.Contains(c.Key, "/"+w.name+"/") }

func isListing(c faultstore.Call) bool { return c.Op == "List" && c.Key == "catalogs/" }
func isCatalog(c faultstore.Call) bool { return c.Op == "Get" && strings.HasPrefix(c.Key, "catalogs/") }

func (p *process) count(match func(faultstore.Call) bool) int {
	return len(slices.DeleteFunc(p.store.Calls(), func(c faultstore.Call) bool { return !match(c) }))
}

func TestASleepingCollectionCostsNothingAndWakesInTwoRoundTrips(t *testing.T) {
	w := newWorld(t).create(2, 1)
	w.fill(0, 10)
	w.build()
	p := w.start(Config{SleepAfter: time.Millisecond, Poll: time.Millisecond})
	w.search(object{"vector": origin, "snapshot": 1})
	w.awaitSleep(p, 1)
	listings := func(n int) {
		p.store.Reset(nil)
		must.Eventually(w, "the store is listed", func() bool { return p.count(isListing) >= n })
	}
	listings(2) // the catalog's last change may have been news to the first
	listings(10)
	w.equal(p.count(func(c faultstore.Call) bool { return !isListing(c) }), 0)
	w.equal(mappings(p), 0)
	w.equal([]float64{p.metric("serving"), p.metric("snapshot_version"), p.metric("problems"), p.metric("memory_bytes"), p.metric("request_seconds")},
		[]float64{1, 1, 0, 0, 0})
	p.stop()

	p = w.start(drowsy)
	w.awaitSleep(p, 1)
	p.store.Reset(nil)
	w.equal(len(w.search(object{"vector": origin, "timeout_ms": 0}).Results[0].Hits), 10)
	var ops []string
	for _, c := range p.store.Calls() {
		ops = append(ops, c.Op)
	}
	w.equal(ops[:3], []string{"List", "List", "Get"}) // each partition at once, and then the catalog
	w.equal(p.count(isPart), 0)
}

func TestWhatWakesACollection(t *testing.T) {
	w := newWorld(t).create(2, 1)
	w.fill(0, 10)
	p := w.start(drowsy)
	wakesAfter := func(what string, cause func()) {
		w.awaitSleep(p, 1)
		loads := p.metric("snapshot_loads_total")
		cause()
		must.Eventually(w, what+" wakes it", func() bool { return p.metric("snapshot_loads_total") > loads })
	}
	var end protocol.Offsets
	wakesAfter("a segment", func() { end = w.put(row("new", 1, 1)) })
	wakesAfter("a version", func() { w.build() })
	wakesAfter("a roll call", func() {
		answer := must.Get(protocol.Workers(t.Context(), w.nc, name))[0]
		answer.ID = ""
		w.equal(answer, protocol.Worker{State: protocol.Serving, Shards: []int{0}, Snapshot: 1, Wanted: 1, Offsets: end, Incarnation: w.incarnation()})
	})

	// The catalog changes but serves the same version, and an old segment is announced again.
	w.awaitSleep(p, 1)
	p.store.Reset(nil)
	protocol.AnnounceSegment(w.nc, name, protocol.Segment{Partition: 0, Next: end[0]})
	for n := range 3 {
		must.OK(w, w.source.Rollback(t.Context(), 1))
		protocol.AnnounceCatalog(w.nc, name)
		must.Eventually(w, "it reads the catalog", func() bool { return p.count(isCatalog) > n })
	}
	w.equal(p.count(w.owns), 0)

	w.silent = true
	w.fill(10, 20)
	w.equal(must.Get(w.awaitServed(w.build())), 1)
}

func TestTheListingTellsASleepingCollectionOfVersionsAndDrops(t *testing.T) {
	w := newWorld(t)
	w.silent = true
	w.create(2, 1).fill(0, 10)
	p := w.start(Config{SleepAfter: time.Millisecond, Poll: time.Millisecond})
	w.awaitSleep(p, 1)
	w.build()
	must.Eventually(w, "it has the version", func() bool { return p.metric("snapshot_version") == 1 })
	w.awaitSleep(p, 1)
	must.OK(w, w.source.Drop(t.Context()))
	w.awaitSleep(p, 0)
	w.equal(w.unserved(), true)
}

func TestAHungCatalogDoesNotHoldUpStartUp(t *testing.T) {
	w := newWorld(t).create(2, 1)
	w.another("stuck").create(2, 1)
	rule, _, release := faultstore.Block(func(c faultstore.Call) bool { return strings.Contains(c.Key, "stuck") })
	p := w.launch(Config{}, rule)
	must.Eventually(w, "the other is served", func() bool { return !w.unserved() })
	w.equal(p.metric("serving", "stuck"), 0.0)
	release()
	w.receive(p.ready)
}

func TestSleepAgreesWithAModel(t *testing.T) {
	for seed, workers := range [][][]int{{nil}, {nil}, {{0}, {1}}} {
		t.Run(strconv.Itoa(seed), func(t *testing.T) {
			w, random := newWorld(t), rand.New(rand.NewPCG(uint64(seed), 0))
			w.silent = true
			w.create(2, 2)
			var all []*process
			for _, shards := range workers {
				cfg := drowsy
				cfg.Shards = shards
				all = append(all, w.start(cfg))
			}
			model, end := map[string]float64{}, protocol.Offsets{}
			sleep := func() {
				for _, p := range all {
					w.awaitSleep(p, 1)
				}
			}
			check := func(after protocol.Offsets) {
				request := object{"vector": origin, "k": 100, "exact": true, "after": after}
				reply, err := ask[protocol.SearchReply](w, protocol.OpSearch, request)
				// Between a dropped collection and its successor, a shard's subject has no subscriber.
				must.Eventually(w, "every shard is there", func() bool {
					if len(all) > 1 && errors.Is(err, protocol.Unavailable) {
						reply, err = ask[protocol.SearchReply](w, protocol.OpSearch, request)
						return false
					}
					return true
				})
				must.OK(w, err)
				got := map[string]float64{}
				for _, hit := range reply.Results[0].Hits {
					got[hit.ID] = hit.Distance
				}
				w.equal(got, model)
				w.equal(reply.Offsets.Covers(end), true)
			}
			for step := range 60 {
				switch id := strconv.Itoa(random.IntN(20)); random.IntN(10) {
				case 0:
					sleep()
					must.OK(w, w.source.Drop(t.Context()))
					w.create(2, 2)
					clear(model)
					end = w.put(row(id, 0, 0))
					model[id] = 0
					check(nil)
				case 1:
					end = w.put(row(id, 1, 0))
					model[id] = 1
					w.build()
					w.clean()
				case 2:
					end = w.put(index.Row{ID: id, Kind: index.Delete})
					delete(model, id)
				case 3, 4:
					sleep()
					check(nil)
				case 5, 6:
					check(end)
				default:
					end = w.put(row(id, float32(step), 0))
					model[id] = float64(step * step)
				}
			}
			sleep()
			must.OK(w, w.source.Drop(t.Context()))
			w.refuses(protocol.OpGet, object{"ids": slices.AppendSeq([]string{"0"}, maps.Keys(model))}, protocol.NotFound, "dropped")
		})
	}
}

func TestAWakeThatFailsSaysWhy(t *testing.T) {
	w := newWorld(t).create(2, 1)
	w.fill(0, 10)
	p := w.start(drowsy)
	w.awaitSleep(p, 1)
	p.store.Reset(func(context.Context, faultstore.Call) faultstore.Fault { return faultstore.Before })
	w.refuses(protocol.OpSearch, object{"vector": origin}, protocol.Unavailable, "injected")
	w.equal([]float64{p.metric("serving"), p.metric("sleeping_collections"), min(p.metric("problems"), 1)}, []float64{0, 0, 1})
	p.store.Reset(nil)
	must.Eventually(w, "it recovers", func() bool {
		status, err := ask[protocol.Status](w, protocol.OpStatus, nil)
		return err == nil && status.Rows == 10 && len(status.Problems) == 0
	})
}

func TestNoReplyGoesBackAcrossASleep(t *testing.T) {
	w := newWorld(t).create(2, 1)
	w.put(row("a", 0, 0))
	w.put(row("a", 1, 1))
	p := w.start(drowsy)
	w.awaitSleep(p, 1)
	var last string
	for info := range w.store.List(t.Context(), "data/", "") {
		last = max(last, info.Key)
	}
	must.OK(w, w.store.Delete(t.Context(), last))
	w.refuses(protocol.OpGet, object{"id": "a"}, protocol.Unavailable, "shorter than it was")
}

func TestAHungWakeIsLeftForAnotherReplica(t *testing.T) {
	w := newWorld(t).create(2, 1)
	w.fill(0, 10)
	hung := w.start(drowsy)
	w.awaitSleep(hung, 1)
	rule, reached, _ := faultstore.Block(w.owns)
	hung.store.Reset(rule)
	w.refuses(protocol.OpSearch, object{"vector": origin, "timeout_ms": 20}, protocol.Timeout, "still loading")

	// A caller that heard heartbeats would never send another copy.
	caller, answered := must.Get(protocol.NewCaller(w.nc)), make(chan error)
	defer caller.Close()
	go func() {
		_, err := caller.Call(t.Context(), protocol.Subject(name, protocol.OpStatus), encode(nil), "",
			protocol.Patience{Resend: 100 * time.Millisecond, Silence: must.Patience, Heartbeats: true})
		answered <- err
	}()
	w.receive(reached)
	must.Eventually(w, "it waits", func() bool { return hung.metric("requests_in_flight", "waiting") == 1 })
	w.start(Config{})
	must.OK(w, <-answered)
	must.OK(w, w.source.Drop(t.Context())) // which ends the copy that still waits
	protocol.AnnounceCatalog(w.nc, name)
	must.Eventually(w, "it ends", func() bool { return hung.metric("requests_in_flight", "waiting") == 0 })
}

func TestStuckCollectionsDoNotHoldUpAnother(t *testing.T) {
	const queue = 8
	w := newWorld(t).create(2, 1)
	w.fill(0, 10)
	var stuck []*world
	for i := range loadsAtOnce + 1 {
		stuck = append(stuck, w.another(fmt.Sprint("stuck", i)).create(2, 1))
	}
	cfg := drowsy
	cfg.Queue = queue
	p := w.start(cfg)
	w.awaitSleep(p, len(stuck)+1)
	rule, _, release := faultstore.Block(func(c faultstore.Call) bool { return strings.Contains(c.Key, "/stuck") })
	defer release()
	p.store.Reset(rule)
	for _, other := range stuck {
		other.fill(0, 1)
	}
	for n := range queue {
		stuck[0].send(protocol.OpStatus, nil)
		must.Eventually(w, "it waits", func() bool { return p.metric("requests_in_flight", "waiting") == float64(n+1) })
	}
	stuck[0].refuses(protocol.OpStatus, nil, protocol.Overloaded, "overloaded")
	w.equal(w.status(nil).Rows, 10)

	w.awaitSleep(p, 1)
	loads := p.metric("snapshot_loads_total", name)
	w.fill(10, 11)
	must.Eventually(w, "a load that nobody waits for gets a turn", func() bool { return p.metric("snapshot_loads_total", name) > loads })
}

func TestTheLeastRecentlyUsedMakeRoom(t *testing.T) {
	w := newWorld(t)
	var all []*world
	for i := range 3 {
		c := w.another(fmt.Sprint("c", i)).create(16, 1)
		c.fill(0, 200)
		c.build()
		all = append(all, c)
	}
	a, b, c := all[0], all[1], all[2]
	p := w.start(Config{SleepAfter: NeverSleep})
	each := int64(p.metric("memory_bytes")) / 3
	p.stop()

	p = w.start(Config{SleepAfter: NeverSleep, Poll: 10 * time.Millisecond, MemoryBytes: each * 5 / 2})
	only := func(p *process, awake ...bool) {
		t.Helper()
		must.Eventually(w, fmt.Sprint("those awake are ", awake), func() bool { return slices.Equal([]bool{a.awake(p), b.awake(p), c.awake(p)}, awake) })
	}
	for _, next := range all {
		next.status(nil)
	}
	only(p, false, true, true)
	b.status(nil)
	a.status(nil)
	only(p, true, true, false)

	// News does not push anybody out, and a request in hand keeps a collection although it is the oldest.
	w.awaitSleep(p, 1)
	p.store.Reset(nil)
	end := c.put(row("new", make([]float32, 16)...))
	waiter := b.send(protocol.OpStatus, object{"after": object{"0": 2, "1": 2}})
	must.Eventually(w, "it waits", func() bool { return p.metric("requests_in_flight", "waiting") == 1 })
	a.status(nil)
	w.equal(p.count(c.owns), 0)
	w.equal(c.status(end).Rows, 201)
	only(p, false, true, true)
	b.fill(0, 10)
	must.Get(decode[object](waiter.NextMsg(must.Patience)))
	p.stop()

	p = w.start(Config{SleepAfter: NeverSleep, Poll: 10 * time.Millisecond, MemoryBytes: 1})
	w.equal(a.status(nil).Rows, 200)
	only(p, true, false, false)
}

func TestManyCollectionsStartAsleepAndTakeLittle(t *testing.T) {
	const collections = 300
	w := newWorld(t)
	for i := range collections - 1 {
		w.another(fmt.Sprintf("%064d", i)).create(2, 1)
	}
	w.create(2, 1).fill(0, 10)
	w.build()
	p := w.start(Config{Poll: never})
	w.equal([]any{p.metric("sleeping_collections"), p.metric("serving"), w.awake(p)}, []any{float64(collections - loadedAtStart), float64(collections), true})
	p.stop()

	live := func() int64 {
		heap := liveHeap()
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		return heap + int64(stats.StackInuse)
	}
	before := live()
	p = w.start(drowsy)
	for i := range collections - 1 {
		w.another(fmt.Sprintf("%064d", i)).search(object{"vector": origin})
	}
	w.awaitSleep(p, collections)
	p.store.Reset(nil)
	each := (live() - before) / collections
	t.Logf("a sleeping collection takes %d bytes, with the NATS server's share", each)
	if each > 50_000 {
		t.Errorf("a sleeping collection takes %d bytes", each)
	}
}

func TestDiscoveryFitsInAReply(t *testing.T) {
	const collections, shards = 16, 80
	w := newWorld(t)
	for i := range collections {
		w.another(fmt.Sprintf("%064d", i)).create(2, shards)
	}
	w.start(Config{Poll: never})
	request := func(subject string) (*nats.Msg, error) { return w.nc.Request(subject, nil, must.Patience) }
	info, stats := must.Get(decode[micro.Info](request("$SRV.INFO"))), must.Get(decode[micro.Stats](request("$SRV.STATS")))
	endpoints := collections * (shards*len(op.Rounds) + len(op.Reads))
	w.equal(info.Metadata["endpoints_omitted"], strconv.Itoa(endpoints-len(info.Endpoints)))
	w.equal(stats.Metadata["endpoints_omitted"], strconv.Itoa(endpoints-len(stats.Endpoints)))
}

func TestAnAlertOnDoubtsHoldsInSleep(t *testing.T) {
	w := newWorld(t).create(2, 1)
	w.put(index.Row{ID: "a", Kind: index.Delete, Doubts: index.Withheld})
	p := w.start(drowsy)
	w.equal(mentions(w.status(nil).Problems, "rejected"), true)
	w.awaitSleep(p, 1)
	w.equal([]float64{p.metric("problems"), p.metric("rows_in_doubt")}, []float64{1, 1})
}
