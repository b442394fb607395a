package workload

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"strings"
	"sync/atomic"
	"time"

	"github.com/cairn-search/cairn/bench/rig"
	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/benchkit"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
	"github.com/cairn-search/cairn/stream"
)

func init() {
	register("collections", "What idle collections cost in CPU, memory and S3 requests, and how soon they wake.", &collections{})
}

const (
	// Collections are named by their group and a number.
	activeGroup, idleGroup = "active", "idle"
	rowsPerCollection      = 200
	// rebalanceDelay is Kafka's default for how long a new consumer group waits for more members.
	rebalanceDelay = 3 * time.Second
)

type collections struct {
	onSet
	Active  int           `default:"20" help:"Collections that each get a write and five searches a second."`
	Idle    int           `default:"1980" help:"Collections that get nothing."`
	Samples int           `default:"50" help:"Idle collections to wake by a search, and as many by a write."`
	Window  time.Duration `default:"40s" help:"How long to watch the workers for, each time."`

	workers []*watched
}

// watched is a worker behind a proxy that counts its store requests.
type watched struct {
	*rig.Worker
	name string
	// S3 prices PUT and LIST alike, and the others at far less. aboutIdle counts those of either sort that name an idle collection.
	putsAndLists, others, aboutIdle atomic.Int64
	residentAlone                   int64 // before there were idle collections
}

func nameOf(group string, n int) string { return fmt.Sprintf("%s-%05d", group, n) }

func (w *collections) run(ctx context.Context, out benchkit.Report) {
	if w.Idle < 2*w.Samples {
		rig.Failf("--samples %d needs %d idle collections", w.Samples, 2*w.Samples)
	}
	// Each collection has a second topic, for rejects.
	servers := &teststack.Options{Partitions: 2 * (w.Active + w.Idle), RebalanceDelay: rebalanceDelay}
	w.withRig(ctx, out, rig.Options{Partitions: 1, Servers: servers}, func() {
		for _, name := range []string{"ingest", "query", "builder"} {
			worker := &watched{name: name}
			proxy := httptest.NewServer(worker.countingProxy(w.Stack.S3.Addr))
			defer proxy.Close()
			worker.Worker = w.Spawn(name, "--s3-endpoint", proxy.URL, "--sleep-after", "5s")
			defer worker.Kill() // first, since a proxy waits for its requests to end
			worker.AwaitReady()
			w.workers = append(w.workers, worker)
		}
		w.measure()
	})
}

func (w *watched) countingProxy(upstream string) http.Handler {
	return &httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) {
			r.Out.URL.Scheme, r.Out.URL.Host = "http", upstream // this keeps the Host header, which is signed
			query := r.In.URL.Query()
			if r.In.Method == http.MethodPut || query.Has("list-type") || query.Has("prefix") {
				w.putsAndLists.Add(1)
			} else {
				w.others.Add(1)
			}
			if strings.Contains(r.In.URL.Path+"/"+query.Get("prefix"), "/"+idleGroup+"-") {
				w.aboutIdle.Add(1)
			}
		},
		// It keeps more connections than a worker has in flight, so that it does not use up the machine's ports.
		Transport: &http.Transport{DisableCompression: true, MaxIdleConnsPerHost: 1024},
		// It would log each request that a worker gives up. Real failures reach the worker's log.
		ErrorLog: slog.NewLogLogger(slog.DiscardHandler, slog.LevelError),
	}
}

func (w *collections) measure() {
	writes := &rig.Steady{PerSecond: w.Active, Call: func(n int) {
		row := w.rowsOf(n % w.Active)[n/w.Active%rowsPerCollection] // a replacement, so that the collection keeps its size
		w.Put(nameOf(activeGroup, n%w.Active), []client.Row{row})
	}}
	searches := &rig.Steady{PerSecond: 5 * w.Active, Call: func(n int) { w.searchFor(nameOf(activeGroup, n%w.Active), n) }}
	w.populate(activeGroup, w.Active)
	w.During(func() { w.watch("The active collections alone", 0) }, writes, searches)
	w.populate(idleGroup, w.Idle)
	w.During(func() { w.watch("With the idle ones asleep", w.Idle) }, writes, searches)
	for _, worker := range w.workers {
		rig.Check(worker.Stop())
		rig.Check(worker.Start())
		worker.AwaitReady()
	}
	w.During(func() { w.watch("The same after a restart", w.Idle) }, writes, searches)
	w.During(w.wake, writes, searches)
}

func (w *collections) rowsOf(n int) []client.Row {
	return runOfRows(w.set, n*rowsPerCollection, rowsPerCollection)
}

// populate makes a group of collections, fills them through the running workers, and gives one in four a snapshot.
func (w *collections) populate(group string, count int) {
	slog.Info("making collections", "group", group)
	// Many are filled at once, to hide the seconds that each may wait for Kafka's rebalance.
	w.InParallel(count, 128, func(n int) {
		w.create(nameOf(group, n))
		w.writeAndSearch(nameOf(group, n), w.rowsOf(n))
	})
	// Few are built at once. A query worker keeps a collection awake in proportion to the time that it took to load, so one
	// that is starved of the cores just then would stay awake for minutes.
	w.InParallel((count+3)/4, 4, func(n int) {
		w.Command("cairn", "build", nameOf(group, 4*n), "--threads", "1")
		w.searchFor(nameOf(group, 4*n), n)
	})
}

// create leaves what `cairn create` does. That command also checks the store and the other collections, which for
// thousands would take most of the run.
func (w *collections) create(name string) {
	s := collection.Settings{Name: name, Schema: w.Schema, Topic: collection.DefaultTopic(name), Partitions: 1, Shards: 1}
	for _, topic := range []string{s.Topic, s.RejectsTopic()} {
		// A broker that is busy making many may finish one after the client has given up.
		rig.Check(teststack.Eventually(func() error {
			err := w.Kafka.CreateTopic(w.Ctx, topic, stream.TopicOptions{Partitions: 1})
			if errors.Is(err, stream.ErrTopicExists) || w.Ctx.Err() != nil {
				return nil
			}
			return err
		}))
	}
	rig.Must(collection.Create(w.Ctx, w.Store, s, make([]collection.Span, 1), false))
	protocol.AnnounceCatalog(w.NATS, name)
}

// awaitSleep waits until some number of the worker's collections are asleep.
func (w *watched) awaitSleep(ctx context.Context, want int) {
	rig.Check(w.Await(func() error {
		page, err := teststack.Fetch(w.HTTP, "/metrics")
		_, gauge, _ := strings.Cut(page, "\ncairn_"+w.name+"_sleeping_collections ")
		var asleep float64
		_, scanErr := fmt.Sscan(gauge, &asleep)
		if int(asleep) < want && ctx.Err() == nil {
			return cmp.Or(err, scanErr, fmt.Errorf("%g of %d idle collections are asleep", asleep, want))
		}
		return nil
	}))
}

// watch lets the workers settle, and prints what they take during one window.
func (w *collections) watch(title string, asleep int) {
	slog.Info(title)
	for _, worker := range w.workers {
		worker.awaitSleep(w.Ctx, asleep)
	}
	// The active collections may have to wake and join their groups, and the others to finish closing.
	w.Sleep(rebalanceDelay + w.Window/4)
	before := make([]rig.Usage, len(w.workers))
	for i, worker := range w.workers {
		worker.putsAndLists.Store(0)
		worker.others.Store(0)
		worker.aboutIdle.Store(0)
		before[i] = rig.UsageOf(worker.Worker)
	}
	w.Sleep(w.Window)
	w.out.Line("%s\nWORKER\tOF A CORE\tRESIDENT MiB\tKB FOR EACH IDLE\tPUT AND LIST/S\tOTHERS/S\tABOUT IDLE/S", title)
	rate := func(count *atomic.Int64) float64 { return float64(count.Load()) / w.Window.Seconds() }
	for i, worker := range w.workers {
		after, held := rig.UsageOf(worker.Worker), worker.Memory()
		worker.residentAlone = cmp.Or(worker.residentAlone, held.Resident)
		w.out.Line("%s\t%.1f%%\t%.1f\t%.1f\t%.2f\t%.2f\t%.2f", worker.name, 100*(after.CPU-before[i].CPU).Seconds()/w.Window.Seconds(),
			mib(held.Resident), float64(held.Resident-worker.residentAlone)/1000/float64(w.Idle),
			rate(&worker.putsAndLists), rate(&worker.others), rate(&worker.aboutIdle))
	}
	w.out.Line("")
}

// wake times first requests to sleeping collections. Those are neighbours, so the usual share of them has a snapshot.
func (w *collections) wake() {
	timeEach := func(first int, wake func(n int)) (times rig.Latencies) {
		for sample := range w.Samples {
			w.Sleep(170 * time.Millisecond) // no divisor of a second, so that wakings fall at every phase of a worker's polls
			start := time.Now()
			wake(first + sample)
			times = append(times, time.Since(start))
		}
		return times
	}
	bySearch := timeEach(0, func(n int) { w.searchFor(nameOf(idleGroup, n), n) })
	byWrite := timeEach(w.Samples, func(n int) { w.writeAndSearch(nameOf(idleGroup, n), w.rowsOf(n)[:1]) })
	w.out.Line("WAKING BY\tP50\tP99\tMAX")
	w.out.Line("a search\t%v", bySearch)
	w.out.Line("a write, until it is searchable\t%v", byWrite)
}
