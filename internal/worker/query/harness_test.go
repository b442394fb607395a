package query

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"github.com/nats-io/nats.go"
	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/goleak"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/cli/embedded"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/collection/segment"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/faultstore"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/worker/builder"
	"github.com/cairn-search/cairn/objectstore"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	name = "things"
	// must.Patience only bounds a test that is going to fail.
	// never, as a poll interval, shows that announcements are enough.
	never = time.Hour
	// These are the replicas' limits: on old versions that are loaded, loads that nobody waits for, and collections loaded at the start.
	maxRetained, loadsAtOnce, loadedAtStart = 3, 8, 32
)

// world is a real store and NATS server. It plays ingest itself, so it needs no Kafka.
type world struct {
	*testing.T
	dir   string
	store objectstore.Store
	url   string
	nc    *nats.Conn
	cache *collection.Cache

	name    string // of the collection that its methods are about
	source  *collection.Collection
	writers []*collection.Writer
	vectors *synth.Source
	// silent stops announcements.
	silent bool
}

func newWorld(t *testing.T) *world {
	server := must.Get(embedded.StartNATS(0))
	t.Cleanup(server.Close)
	w := &world{T: t, name: name, dir: t.TempDir(), url: server.URL(), cache: must.Get(collection.CacheConfig{Dir: t.TempDir()}.Open())}
	w.store = must.Get(objectstore.Open(w.dir, objectstore.Config{}))
	w.nc = w.connect()
	return w
}

func (w *world) connect() *nats.Conn {
	nc := must.Get(nats.Connect(w.url, nats.Timeout(must.Patience), nats.SyncQueueLen(1024)))
	w.Cleanup(nc.Close)
	return nc
}

func (w *world) announcer() *nats.Conn {
	if w.silent {
		return nil
	}
	return w.nc
}

// another returns the same world, about another collection.
func (w *world) another(name string) *world {
	other := *w
	other.name = name
	return &other
}

func (w *world) create(dim, shards int) *world { return w.createAs(index.Schema{Dim: dim}, shards) }

func (w *world) createAs(schema index.Schema, shards int) *world {
	settings := collection.Settings{Name: w.name, Schema: schema, Topic: "topic", Partitions: 2, Shards: shards}
	w.source, w.vectors = must.Get(collection.Create(w.Context(), w.store, settings, nil, false)), synth.New(schema.Dim, 1)
	w.writers = []*collection.Writer{must.Get(w.source.NewWriter(w.Context(), 0)), must.Get(w.source.NewWriter(w.Context(), 1))}
	protocol.AnnounceCatalog(w.announcer(), w.name)
	return w
}

// put stores rows as one message in each partition that they are routed to, and returns the log's end.
func (w *world) put(rows ...index.Row) protocol.Offsets {
	receipt := protocol.Offsets{}
	for p, writer := range w.writers {
		batch, start := w.source.Catalog().NewBatch(0), writer.Position()
		end := collection.Position{Offset: start.Offset + 1, Stamp: max(start.Stamp, time.Now().UnixMilli())}
		var writes int64
		for i, row := range rows {
			if protocol.PartitionOf(row.ID, len(w.writers)) == p {
				row.Version = index.Version{Stamp: end.Stamp, Partition: int32(p), Offset: start.Offset, Row: int32(i)}
				must.OK(w, batch.Add(&row))
				writes++
			}
		}
		end.Writes = start.Writes + writes
		if writes > 0 {
			must.OK(w, writer.Append(w.Context(), end, []*segment.Batch{batch}))
			must.OK(w, writer.Confirm(w.Context()))
			protocol.AnnounceSegment(w.announcer(), w.name, protocol.Segment{Partition: int32(p), First: start.Offset, Next: end.Offset})
		}
		receipt[int32(p)] = writer.Position().Offset
	}
	return receipt
}

// fill puts generated rows with the ids from first up to end.
func (w *world) fill(first, end int) protocol.Offsets {
	var rows []index.Row
	for i := first; i < end; i++ {
		rows = append(rows, index.Row{ID: strconv.Itoa(i), Vector: w.vectors.Next(), Fields: map[string]any{"n": i, "even": i%2 == 0}})
	}
	return w.put(rows...)
}

func (w *world) build() int64 {
	result, err := builder.Build(w.Context(), w.source, builder.Options{Cache: w.cache})
	must.OK(w, err)
	protocol.AnnounceCatalog(w.announcer(), w.name)
	return result.Version
}

func (w *world) awaitServed(version int64) (int, error) {
	ctx, cancel := context.WithTimeout(w.Context(), must.Patience)
	defer cancel()
	return protocol.AwaitServed(ctx, w.nc, w.name, version, func(context.Context) (int64, error) { return w.source.Catalog().Serving, nil })
}

// process is a running worker.
type process struct {
	store   *faultstore.Store
	cache   string
	metrics *prometheus.Registry
	ready   chan struct{}
	stop    func()
}

func (w *world) launch(cfg Config, rule faultstore.Rule) *process {
	p := &process{store: faultstore.New(w.store, rule), cache: w.TempDir(), metrics: prometheus.NewPedanticRegistry(), ready: make(chan struct{})}
	cfg.Store, cfg.NATS, cfg.CacheDir, cfg.Registerer = p.store, w.connect(), p.cache, p.metrics
	cfg.Logger = slog.New(slog.NewTextHandler(w.Output(), &slog.HandlerOptions{Level: slog.LevelWarn}))
	cfg.Ready = func(ready bool) {
		if ready {
			close(p.ready)
		}
	}
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- Run(ctx, cfg) }()
	p.stop = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			w.Error(err)
		}
		cfg.NATS.Close()
	})
	w.Cleanup(p.stop)
	return p
}

func (w *world) start(cfg Config) *process {
	w.Helper()
	p := w.launch(cfg, nil)
	w.receive(p.ready)
	return p
}

func (w *world) receive(c <-chan struct{}) {
	w.Helper()
	select {
	case <-c:
	case <-time.After(must.Patience):
		w.Fatal("timed out")
	}
}

// metric sums the gauges, counters and histogram counts that have a name and, if given, a label's value.
func (p *process) metric(name string, label ...string) (sum float64) {
	for _, family := range must.Get(p.metrics.Gather()) {
		for _, m := range family.GetMetric() {
			match := len(label) == 0
			for _, pair := range m.GetLabel() {
				match = match || pair.GetValue() == label[0]
			}
			if match && family.GetName() == metricPrefix+name {
				sum += m.GetGauge().GetValue() + m.GetCounter().GetValue() + float64(m.GetHistogram().GetSampleCount())
			}
		}
	}
	return sum
}

type object = map[string]any

// encode gives a request a timeout that suits a busy machine, unless it has one.
func encode(request object) []byte {
	body := object{"timeout_ms": must.Patience.Milliseconds()}
	maps.Copy(body, request)
	return must.Get(json.Marshal(body))
}

func decode[R any](msg *nats.Msg, err error) (reply R, _ error) {
	if err != nil {
		return reply, err
	}
	if failed := protocol.ErrorOf(msg); failed != nil {
		return reply, failed
	}
	err = protocol.Decode(msg.Data, &reply)
	return reply, err
}

// ask sends a request once, as a bare NATS client would.
func ask[R any](w *world, op protocol.Op, request object) (R, error) {
	return decode[R](w.nc.Request(protocol.Subject(w.name, op), encode(request), must.Patience))
}

func answer[R any](w *world, op protocol.Op, request object) R {
	w.Helper()
	reply, err := ask[R](w, op, request)
	must.OK(w, err)
	return reply
}

func (w *world) search(request object) protocol.SearchReply {
	w.Helper()
	return answer[protocol.SearchReply](w, protocol.OpSearch, request)
}

func (w *world) get(request object) protocol.GetReply {
	w.Helper()
	return answer[protocol.GetReply](w, protocol.OpGet, request)
}

func (w *world) status(after protocol.Offsets) protocol.Status {
	w.Helper()
	return answer[protocol.Status](w, protocol.OpStatus, object{"after": after})
}

// send starts a request, and returns the subscription that its reply will come to.
func (w *world) send(op protocol.Op, request object) *nats.Subscription {
	sub := must.Get(w.nc.SubscribeSync(w.nc.NewInbox()))
	must.OK(w, w.nc.PublishRequest(protocol.Subject(w.name, op), sub.Subject, encode(request)))
	return sub
}

func (w *world) refuses(op protocol.Op, request object, code protocol.Code, about string) {
	w.Helper()
	_, err := ask[object](w, op, request)
	if !errors.Is(err, code) || !strings.Contains(err.Error(), about) {
		w.Errorf("%.80s: got %#v, want %s about %q", encode(request), err, code, about)
	}
}

func (w *world) unserved() bool {
	_, err := ask[object](w, protocol.OpStatus, nil)
	return errors.Is(err, nats.ErrNoResponders)
}

func (w *world) equal(got, want any) {
	w.Helper()
	if diff := cmp.Diff(want, got, cmpopts.EquateEmpty()); diff != "" {
		w.Errorf("(-want +got)\n%s", diff)
	}
}

func ids(result protocol.Result) (ids []string) {
	for _, hit := range result.Hits {
		ids = append(ids, hit.ID)
	}
	return ids
}

func mentions(problems []string, text string) bool {
	return slices.ContainsFunc(problems, func(p string) bool { return strings.Contains(p, text) })
}

func row(id string, vector ...float32) index.Row { return index.Row{ID: id, Vector: vector} }
