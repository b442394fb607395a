package query

import (
	"encoding/json"
	"errors"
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
	"github.com/cairn-search/cairn/internal/testkit/must"
)

var origin = []float32{0, 0}

func TestRepliesOnTheWire(t *testing.T) {
	w := newWorld(t).create(2, 1)
	w.put(index.Row{ID: "7", Vector: []float32{0.5, 0}, Fields: object{"colour": "red", "at": time.Unix(1, 0), "big": int64(1<<53 + 1)}},
		row("10", 1, 0), row("9", 0, 1), row("far", 9, 9))
	w.start(Config{AuditShare: new(0.0)})
	incarnation := `"incarnation":"` + w.source.Catalog().ID + `"`
	position := `"snapshot":0,"offsets":{"0":1,"1":1},` + incarnation + `}`
	for _, c := range []struct {
		op         protocol.Op
		body, want string
	}{
		{
			protocol.OpSearch, `{"vector":[0,0],"k":3,"fields":["colour"]}`,
			`{"results":[{"hits":[{"id":"7","distance":0.25,"fields":{"colour":"red"}},{"id":"9","distance":1},{"id":"10","distance":1}]}],` + position,
		},
		{
			protocol.OpSearch, `{"vectors":[[1],"AAAAAAAAAAA=",[50,50]],"max_distance":0.5}`,
			`{"results":[{"hits":[],"error":{"code":"bad_request","message":"vector has 1 dimensions, want 2"}},` +
				`{"hits":[{"id":"7","distance":0.25}]},{"hits":[]}],` + position,
		},
		{protocol.OpSearch, `{"vector":[9,9],"filter":{"colour":"red"}}`, `{"results":[{"hits":[{"id":"7","distance":153.25}]}],` + position},
		{protocol.OpSearch, `{"vectors":[]}`, `{"results":[],` + position},
		{protocol.OpSearch, `{"vector":[1]}`, `{"error":{"code":"bad_request","message":"vector has 1 dimensions, want 2"}}`},
		{
			protocol.OpGet, `{"ids":[7,"no"]}`,
			`{"rows":[{"id":"7","vector":[0.5,0],"fields":{"at":"1970-01-01T00:00:01Z","big":9007199254740993,"colour":"red"}}],"missing":["no"],` + position,
		},
		{protocol.OpGet, `{"id":7,"fields":[]}`, `{"rows":[{"id":"7","vector":[0.5,0]}],"missing":[],` + position},
		{
			protocol.OpStatus, ``,
			`{"name":"things","dim":2,"metric":"l2","topic":"topic","partitions":2,"shards":1,"rows":4,"tail_rows":4,"rows_without_vector":0,"unapplied_patches":0,` +
				`"fields":["at","big","colour"],"rejected":0,` +
				`"snapshot":0,"offsets":{"0":1,"1":1},` + incarnation + `,"calibration":[],"live_recall":{"recall":null,"queries":0},"problems":[]}`,
		},
	} {
		msg := must.Get(w.nc.Request(protocol.Subject(name, c.op), []byte(c.body), must.Patience))
		w.equal(string(msg.Data), c.want)
		if strings.HasPrefix(c.want, `{"error"`) {
			w.equal(msg.Header.Get(micro.ErrorCodeHeader), "400")
		}
	}
}

func TestLimitsAreRefusedWithoutTheMemory(t *testing.T) {
	w := newWorld(t).create(2, 1)
	// Together the rows have 60 MB of fields, and a batch of searches over them 4 million hits.
	text := strings.Repeat("x", 15_000)
	for first := 0; first < 4000; first += 1000 {
		rows := make([]index.Row, 1000)
		for i := range rows {
			rows[i] = index.Row{ID: strconv.Itoa(first + i), Vector: w.vectors.Next(), Fields: object{"text": []string{text}}}
		}
		w.put(rows...)
	}
	w.start(Config{Poll: never})
	many := func(n int) [][]float32 { return slices.Repeat([][]float32{origin}, n) }
	deep := json.RawMessage(strings.Repeat(`{"$not":`, 5000) + `{"a":1}` + strings.Repeat("}", 5000))
	for _, c := range []struct {
		op      protocol.Op
		request object
		code    protocol.Code
		limit   string
	}{
		{protocol.OpSearch, object{"vector": make([]float32, 50_000)}, protocol.LimitExceeded, "16384"},
		{protocol.OpSearch, object{"vector": origin, "k": 1 << 40}, protocol.LimitExceeded, "10000"},
		{protocol.OpSearch, object{"vector": origin, "beam": 1 << 40}, protocol.LimitExceeded, "1000000"},
		{protocol.OpSearch, object{"vectors": many(1025)}, protocol.LimitExceeded, "1024"},
		{protocol.OpSearch, object{"vector": origin, "filter": deep}, protocol.LimitExceeded, "16"},
		{protocol.OpGet, object{"id": strings.Repeat("x", 513)}, protocol.LimitExceeded, "512"},
		{protocol.OpSearch, object{"vectors": many(1024), "k": 10_000}, protocol.ReplyTooLarge, "1048576"},
		{protocol.OpSearch, object{"vector": origin, "k": 10_000, "fields": []string{"text"}}, protocol.ReplyTooLarge, "1048576"},
		{protocol.OpGet, object{"ids": make([]int, 1024)}, protocol.ReplyTooLarge, "1048576"},
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		w.refuses(c.op, c.request, c.code, c.limit)
		runtime.ReadMemStats(&after)
		if spent := after.TotalAlloc - before.TotalAlloc; spent > 32<<20 {
			t.Errorf("%.60s: client, server and worker allocated %d MiB", encode(c.request), spent>>20)
		}
	}
	w.equal(len(w.search(object{"vector": origin, "k": 10_000, "beam": protocol.MaxBeam, "fields": []string{"other"}}).Results[0].Hits), 4000)
}

func TestLargeFiltersTakeTurnsOutsideThePool(t *testing.T) {
	w := newWorld(t).create(2, 1)
	w.fill(0, 30)
	p := w.start(Config{Concurrency: 1})
	in := func(last any) object {
		return object{"vector": origin, "filter": object{"n": object{"$in": append(slices.Repeat([]any{7}, 100_000), last)}}}
	}
	var flood []*nats.Subscription
	for range 8 {
		flood = append(flood, w.send(protocol.OpSearch, in(100)))
	}
	must.Eventually(w, "they wait", func() bool { return p.metric("requests_in_flight", "waiting") > 1 })
	w.equal(len(w.search(object{"vector": origin}).Results[0].Hits), 10)
	for _, sub := range flood {
		w.equal(ids(must.Get(decode[protocol.SearchReply](sub.NextMsg(must.Patience))).Results[0]), []string{"7"})
	}
	w.refuses(protocol.OpSearch, in(object{}), protocol.BadRequest, "$in compares")
}

func TestAfter(t *testing.T) {
	w := newWorld(t).create(2, 1)
	p := w.start(Config{Poll: never, Concurrency: 1})
	w.refuses(protocol.OpSearch, object{"vector": origin, "after": object{"1": 5}, "timeout_ms": 0},
		protocol.Timeout, "partition 1 is at offset 0, and after asks for 5")
	w.refuses(protocol.OpStatus, object{"after": object{"9": 1}, "timeout_ms": 20}, protocol.Timeout, "partition 9")

	var early []*nats.Subscription
	for range 20 {
		early = append(early, w.send(protocol.OpSearch, object{"vector": origin, "k": 100, "after": object{"0": 1, "1": 1}}))
	}
	must.Eventually(w, "all wait", func() bool { return p.metric("requests_in_flight", "waiting") == 20 })
	w.equal(ids(w.search(object{"vector": origin}).Results[0]), []string(nil)) // the pool of one is free

	w.silent = true // waiting is reason enough to look
	w.fill(0, 30)
	for _, sub := range early {
		w.equal(len(must.Get(decode[protocol.SearchReply](sub.NextMsg(must.Patience))).Results[0].Hits), 30)
	}
}

func TestABatchOnSeveralCoresAnswersEachQueryInItsPlace(t *testing.T) {
	w := newWorld(t).create(8, 2)
	w.fill(0, 300)
	w.start(Config{Concurrency: 4 * poolPerCore})
	vectors := w.vectors.Take(60)
	vectors[33] = origin
	results := w.search(object{"vectors": vectors, "fields": []string{"n"}}).Results
	w.equal(len(results), len(vectors))
	for i, v := range vectors {
		if i == 33 {
			must.Say(t, results[i].Error, "2 dimensions")
		} else {
			w.equal(results[i], w.search(object{"vector": v, "fields": []string{"n"}}).Results[0])
		}
	}
}

func TestTimeoutEndsALongSearch(t *testing.T) {
	w := newWorld(t).create(8, 1)
	w.fill(0, 5000)
	w.start(Config{})
	w.refuses(protocol.OpSearch, object{"vectors": w.vectors.Take(1024), "k": 1, "exact": true, "timeout_ms": 1}, protocol.Timeout, "timeout_ms")
}

func TestOverload(t *testing.T) {
	w := newWorld(t).create(2, 1)
	p := w.start(Config{Queue: 3, Concurrency: 1})
	request := object{"vector": origin, "after": object{"0": 1}}
	var held []*nats.Subscription
	for n := 1.0; n <= 3; n++ {
		held = append(held, w.send(protocol.OpSearch, request))
		must.Eventually(w, "it waits", func() bool { return p.metric("requests_in_flight", "waiting") == n })
	}
	w.refuses(protocol.OpSearch, request, protocol.Overloaded, "overloaded")

	resend := &nats.Msg{Subject: protocol.Subject(name, protocol.OpSearch), Reply: held[0].Subject, Data: encode(request)}
	resend.Header = nats.Header{protocol.ResendHeader: {"1"}}
	must.OK(w, w.nc.PublishMsg(resend))
	w.equal(must.Get(held[0].NextMsg(must.Patience)).Header.Get(protocol.WorkingHeader), "1")

	w.fill(0, 2000)
	for _, sub := range held {
		must.Get(decode[protocol.SearchReply](sub.NextMsg(must.Patience)))
	}

	// Every request of a flood gets an answer, and all may share a reply subject.
	const flood = 200
	heavy := encode(object{"vectors": w.vectors.Take(32), "exact": true})
	sub := must.Get(w.nc.SubscribeSync(w.nc.NewInbox()))
	for range flood {
		must.OK(w, w.nc.PublishRequest(resend.Subject, sub.Subject, heavy))
	}
	refused := 0
	for range flood {
		if _, err := decode[object](sub.NextMsg(must.Patience)); errors.Is(err, protocol.Overloaded) {
			refused++
		} else {
			must.OK(w, err)
		}
	}
	if refused == 0 || refused == flood {
		t.Errorf("%d of %d were refused", refused, flood)
	}
	must.Eventually(w, "refusals are counted", func() bool { return p.metric("errors_total", "overloaded") == float64(refused+1) })
}

func TestWaitingRequestsCostLittleMoreThanTheirBytes(t *testing.T) {
	w := newWorld(t).create(2, 1)
	p := w.start(Config{})
	values := make([]int, 10_000)
	for i := range values {
		values[i] = 2 * i
	}
	request := object{
		"vectors": []any{origin, make([]float32, index.MaxDim)}, "filter": object{"n": object{"$in": values}}, "after": object{"0": 1, "1": 1},
	}
	const waiting = 8
	before := liveHeap()
	var held []*nats.Subscription
	for range waiting {
		held = append(held, w.send(protocol.OpSearch, request))
	}
	must.Eventually(w, "all wait", func() bool { return p.metric("requests_in_flight", "waiting") == waiting })
	if cost, sent := liveHeap()-before, int64(waiting*len(encode(request))); cost > 2*sent+1<<20 {
		t.Errorf("%d KiB of requests hold %d KiB", sent>>10, cost>>10)
	}
	w.fill(0, 10)
	for _, sub := range held {
		w.equal(len(must.Get(decode[protocol.SearchReply](sub.NextMsg(must.Patience))).Results[0].Hits), 5)
	}
}

func TestStopFinishesRequestsInHand(t *testing.T) {
	w := newWorld(t).create(2, 1)
	p := w.start(Config{})
	sub := w.send(protocol.OpGet, object{"id": 1, "after": object{"0": 1, "1": 1}})
	must.Eventually(w, "it waits", func() bool { return p.metric("requests_in_flight", "waiting") == 1 })
	go p.stop()
	must.Eventually(w, "it leaves the queue group", w.unserved)
	w.fill(0, 10)
	w.equal(len(must.Get(decode[protocol.GetReply](sub.NextMsg(must.Patience))).Rows), 1)
}

func TestDiscoveryAndMetrics(t *testing.T) {
	w := newWorld(t).create(2, 1)
	w.fill(0, 10)
	w.build()
	p := w.start(Config{Version: "v1.2.3"})
	w.status(w.fill(10, 13))
	w.search(object{"vector": origin})
	w.refuses(protocol.OpSearch, object{"vector": origin, "colour": 1}, protocol.BadRequest, "unknown key")

	must.Eventually(w, "both are counted", func() bool { return p.metric("request_seconds", "search") == 2 })
	must.Eventually(w, "freshness is measured", func() bool { return p.metric("freshness_seconds") > 0 })
	w.equal([]float64{p.metric("rows"), p.metric("tail_rows"), p.metric("snapshot_version"), p.metric("serving"), p.metric("problems")},
		[]float64{13, 3, 1, 1, 0})
	if p.metric("snapshot_age_seconds") <= 0 {
		t.Error("the snapshot has no age")
	}

	ping := must.Get(decode[micro.Ping](w.nc.Request("$SRV.PING", nil, must.Patience)))
	w.equal([]string{ping.Name, ping.Version}, []string{"cairn-query", "1.2.3"})
	info := must.Get(decode[micro.Info](w.nc.Request("$SRV.INFO.cairn-query", nil, must.Patience)))
	search := slices.IndexFunc(info.Endpoints, func(e micro.EndpointInfo) bool { return e.Subject == "cairn.v1.things.search" })
	stats := must.Get(decode[micro.Stats](w.nc.Request("$SRV.STATS.cairn-query."+ping.ID, nil, must.Patience))).Endpoints[search]
	w.equal([]int{stats.NumRequests, stats.NumErrors}, []int{2, 1})
}
