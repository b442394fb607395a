package query

import (
	"slices"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection/segment"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

func TestFourShardsEqualOne(t *testing.T) {
	const dim = 8
	type answers struct {
		Results        [][]protocol.Result
		Rows           protocol.GetReply
		Count, TailLen int
	}
	run := func(shards int, workers ...[]int) (a answers) {
		w := newWorld(t).create(dim, shards)
		w.fill(0, 600)
		w.build()
		w.fill(500, 800)
		changes := []index.Row{{ID: "3", Kind: index.Delete}, {ID: "700", Kind: index.Delete}}
		for i := range 30 { // ties that only ids can break
			changes = append(changes, row("tie"+strconv.Itoa(i), make([]float32, dim)...))
		}
		w.put(changes...)
		for _, held := range workers {
			defer w.start(Config{Shards: held}).stop()
		}
		queries := append(w.vectors.Take(3), make([]float32, dim), []float32{1})
		for _, request := range []object{
			{}, {"k": 1}, {"k": 2000}, {"max_distance": 4}, {"snapshot": 1},
			{"filter": object{"even": true, "n": object{"$gt": 450}}, "fields": []string{"n"}},
		} {
			request["vectors"], request["exact"] = queries, true
			a.Results = append(a.Results, w.search(request).Results)
		}
		a.Rows = w.get(object{"ids": []any{799, 3, "tie4", 1, 2, 1, "none", 550}})
		a.Rows.Incarnation = ""
		status := w.status(nil)
		a.Count, a.TailLen = status.Rows, status.TailRows
		w.refuses(protocol.OpSearch, object{"vector": origin}, protocol.BadRequest, "dimensions")
		return a
	}
	want, w := run(1, nil), world{T: t}
	w.equal([]int{want.Count, len(want.Results[2][0].Hits), len(want.Rows.Rows)}, []int{828, 828, 6})
	w.equal(run(4, nil), want)
	w.equal(run(4, []int{0}, []int{1}, []int{2}, []int{3}), want)
	w.equal(run(4, []int{0, 3}, []int{1, 2, 3}), want)
}

func TestAWorkerHoldsOnlyItsShare(t *testing.T) {
	w := newWorld(t).create(512, 4)
	w.fill(0, 600)
	w.build()
	w.fill(600, 6600)
	measure := func(shards ...int) []float64 {
		p := w.start(Config{Shards: shards, Poll: never})
		defer p.stop()
		return []float64{p.metric("rows"), p.metric("snapshot_bytes"), p.metric("memory_bytes")}
	}
	all, one := measure(), measure(2)
	for i, what := range []string{"rows", "mapped bytes", "bytes of memory"} {
		if share := one[i] / all[i]; !(share > 0.15 && share < 0.35) {
			t.Errorf("one shard of four has %.0f of %.0f %s", one[i], all[i], what)
		}
	}
}

func TestAMissingShard(t *testing.T) {
	w := newWorld(t).create(2, 3)
	w.fill(0, 60)
	w.start(Config{Shards: []int{0}})
	w.start(Config{Shards: []int{2, 7}})
	var all, reachable []string
	for i := range 60 {
		id := strconv.Itoa(i)
		all = append(all, id)
		if segment.ShardOf(id, 3) != 1 {
			reachable = append(reachable, id)
		}
	}
	w.refuses(protocol.OpSearch, object{"vector": origin}, protocol.Unavailable, "shard 1 is missing")
	w.refuses(protocol.OpGet, object{"ids": all}, protocol.Unavailable, "shard 1 is missing")
	w.equal(len(w.get(object{"ids": reachable}).Rows), len(reachable))

	partial := func() {
		found := w.search(object{"vector": origin, "k": 100, "allow_partial": true})
		w.equal(slices.Sorted(slices.Values(ids(found.Results[0]))), slices.Sorted(slices.Values(reachable)))
		w.equal(found.MissingShards, []int{1})
	}
	partial()
	w.refuses(protocol.OpSearch, object{"like": all, "allow_partial": true}, protocol.Unavailable, "shard 1 is missing")
	got := w.get(object{"ids": all, "allow_partial": true})
	w.equal([]any{len(got.Rows), len(got.Missing), got.MissingShards}, []any{len(reachable), 0, []int{1}})
	status := w.status(nil)
	w.equal([]any{status.Rows, status.MissingShards, mentions(status.Problems, "shard 1")}, []any{len(reachable), []int{1}, true})

	w.pausedReplica(1)
	partial()
}

// pausedReplica joins a shard's queue group, and like a stopped process answers nothing.
func (w *world) pausedReplica(shard int) *nats.Subscription {
	sub := must.Get(w.nc.QueueSubscribeSync(protocol.ShardSubject(name, shard, protocol.OpSearch), serviceName))
	must.OK(w, w.nc.Flush())
	return sub
}

func TestALostReplicaCostsARetry(t *testing.T) {
	w := newWorld(t).create(2, 2)
	w.fill(0, 40)
	w.start(Config{Shards: []int{0}})
	w.start(Config{Shards: []int{1}})
	leaving := w.start(Config{Shards: []int{1}})
	stop := w.load(2, 40)
	must.Eventually(w, "it has a share of the load", func() bool { return leaving.metric("request_seconds", "shard_search") > 0 })
	leaving.stop()
	paused := w.pausedReplica(1)
	for range 3 {
		must.Get(paused.NextMsg(must.Patience))
	}
	stop()
}

func TestAfterWaitsForEveryShard(t *testing.T) {
	w := newWorld(t).create(2, 2)
	w.start(Config{Shards: []int{0}, Poll: never})
	w.start(Config{Shards: []int{1}, Poll: never})
	w.silent = true
	for n := 10; n <= 30; n += 10 {
		after := w.fill(n-10, n)
		reply := w.search(object{"vector": origin, "k": 100, "after": after})
		w.equal([]any{len(reply.Results[0].Hits), reply.Offsets}, []any{n, after})
	}
}

// A fan-out sends a request again only after silence, so a replica that keeps saying that it is busy has it alone.
func TestABusyReplicaSaysSoToAFanOut(t *testing.T) {
	w := newWorld(t).create(2, 2)
	w.start(Config{Shards: []int{0}})
	w.start(Config{Shards: []int{1}})
	replies := must.Get(w.nc.SubscribeSync("_INBOX.>"))
	var copies atomic.Int32
	must.Get(w.nc.Subscribe("cairn.v1.*.shard.>", func(*nats.Msg) { copies.Add(1) }))
	waiter := w.send(protocol.OpSearch, object{"vector": origin, "after": object{"0": 1, "1": 1}})
	// Each copy may be answered in the same way, so only more answers than copies show a heartbeat.
	for beats, deadline := int32(0), time.Now().Add(must.Patience); beats < 3+copies.Load(); beats++ {
		if msg := must.Get(replies.NextMsg(time.Until(deadline))); msg.Header.Get(protocol.WorkingHeader) == "" || msg.Subject == waiter.Subject {
			t.Fatalf("got %+v", msg)
		}
	}
	w.fill(0, 10)
	w.equal(len(must.Get(decode[protocol.SearchReply](waiter.NextMsg(must.Patience))).Results[0].Hits), 10)
}

// Small integers take less room in JSON than in the binary form that goes to other shards.
func TestABatchThatOutgrowsOneMessageReachesOtherShards(t *testing.T) {
	const dim, queries = 400, protocol.MaxQueries
	w := newWorld(t).create(dim, 2)
	vectors := make([][]float32, queries)
	var rows []index.Row
	for i := range vectors {
		vectors[i] = make([]float32, dim)
		vectors[i][i%7] = 1
		if i < 7 {
			rows = append(rows, row(strconv.Itoa(i), vectors[i]...))
		}
	}
	w.put(rows...)
	w.start(Config{Shards: []int{0}})
	w.start(Config{Shards: []int{1}})
	results := w.search(object{"vectors": vectors, "k": 1}).Results
	w.equal(len(results), queries)
	for i, result := range results {
		w.equal(ids(result), []string{strconv.Itoa(i % 7)})
	}
}
