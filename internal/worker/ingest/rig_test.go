package ingest

import (
	"log/slog"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
	"go.uber.org/goleak"

	"github.com/cairn-search/cairn/arrowio"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/cli/embedded"
	"github.com/cairn-search/cairn/internal/collection"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/stream"
)

func TestMain(m *testing.M) {
	slog.SetDefault(slog.New(slog.DiscardHandler))
	goleak.VerifyTestMain(m)
}

// rig is a collection with a broker, written to by a client that is not ours.
type rig struct {
	*ct.World
	broker   *embedded.Kafka
	kafka    *stream.Client
	producer *kgo.Client
	topic    string
	stamps   map[int]int64
	accepted *atomic.Int32 // connections to the broker
}

func newRig(t testing.TB, partitions, shards int) *rig {
	t.Helper()
	r := &rig{World: ct.New(t, partitions, shards), stamps: make(map[int]int64), accepted: new(atomic.Int32)}
	r.topic = r.Catalog().Topic
	var err error
	r.broker, err = embedded.StartKafka("", 0, kfake.SeedTopics(int32(partitions), r.topic), kfake.ListenFn(r.listen))
	must.OK(t, err)
	t.Cleanup(r.broker.Close)
	r.kafka, err = stream.New(stream.Config{Brokers: []string{r.broker.Addr()}})
	must.OK(t, err)
	t.Cleanup(func() { _ = r.kafka.Close() })
	r.producer = r.client()
	return r
}

func (r *rig) listen(network, address string) (net.Listener, error) {
	l, err := net.Listen(network, address)
	return countingListener{l, r.accepted}, err
}

type countingListener struct {
	net.Listener
	accepted *atomic.Int32
}

func (l countingListener) Accept() (net.Conn, error) {
	defer l.accepted.Add(1)
	return l.Listener.Accept()
}

// another adds a collection to the same store and broker.
func (r *rig) another(name string, partitions int) *rig {
	s := ct.Settings(partitions, 1)
	s.Name, s.Topic = name, collection.DefaultTopic(name)
	other, world := *r, *r.World
	other.World, other.topic, other.stamps = &world, s.Topic, make(map[int]int64)
	world.Want = make(map[string]index.Row)
	var err error
	world.Collection, err = collection.Create(r.T.Context(), r.Store, s, nil, false)
	must.OK(r.T, err)
	must.OK(r.T, r.broker.CreateTopic(s.Topic, int32(partitions), nil))
	other.producer = r.client()
	return &other
}

func (r *rig) grow(partitions int32) {
	req := kmsg.NewPtrCreatePartitionsRequest()
	req.Topics = []kmsg.CreatePartitionsRequestTopic{{Topic: r.topic, Count: partitions}}
	_, err := req.RequestWith(r.T.Context(), r.producer)
	must.OK(r.T, err)
	r.producer = r.client()
}

func (r *rig) client(opts ...kgo.Opt) *kgo.Client {
	c, err := kgo.NewClient(append(opts, kgo.SeedBrokers(r.broker.Addr()), kgo.ProducerLinger(0),
		kgo.RecordPartitioner(kgo.ManualPartitioner()), kgo.ProducerBatchCompression(kgo.NoCompression()))...)
	must.OK(r.T, err)
	r.T.Cleanup(c.Close)
	return c
}

func (r *rig) encode(rows ...index.Row) []byte {
	r.T.Helper()
	_, value, n, err := (arrowio.Topic{}).Encode(rows, 1<<20)
	must.OK(r.T, err)
	if n != len(rows) {
		r.T.Fatalf("only %d rows fit in a message", n)
	}
	return value
}

// sendValue produces a message and returns its place.
func (r *rig) sendValue(partition int, timestamp int64, value []byte) index.Version {
	r.T.Helper()
	return r.sendKeyed(partition, timestamp, nil, value)
}

func (r *rig) sendKeyed(partition int, timestamp int64, key, value []byte) index.Version {
	r.T.Helper()
	record := &kgo.Record{Topic: r.topic, Partition: int32(partition), Timestamp: time.UnixMilli(timestamp), Key: key, Value: value}
	must.OK(r.T, r.producer.ProduceSync(r.T.Context(), record).FirstErr())
	r.stamps[partition] = max(r.stamps[partition], timestamp)
	return index.Version{Stamp: r.stamps[partition], Partition: int32(partition), Offset: record.Offset}
}

// send produces rows, and expects them in the collection.
func (r *rig) send(partition int, timestamp int64, rows ...index.Row) {
	r.T.Helper()
	r.Expect(r.sendValue(partition, timestamp, r.encode(rows...)), rows)
}

// start runs a worker until stop is called or the test ends.
func (r *rig) start(cfg Config) (stop func()) {
	cfg.Kafka = r.kafka
	if cfg.Store == nil {
		cfg.Store = r.Store
	}
	if cfg.SealAfter == 0 {
		cfg.SealAfter = time.Millisecond
	}
	return ct.Start(r.T.Context(), r.T, Run, cfg)
}

// caughtUp reports whether w's log ends where the topic does.
func (r *rig) caughtUp(w *ct.World) bool {
	ends, err := w.Ends(w.T.Context())
	must.OK(w.T, err)
	for _, info := range r.broker.PartitionInfos(r.topic) {
		if ends.At(int(info.Partition)).Offset != info.HighWatermark {
			return false
		}
	}
	return true
}

func (r *rig) catchUp() {
	r.T.Helper()
	must.Eventually(r.T, "ingest has caught up", func() bool { return r.caughtUp(r.World) })
	r.Check()
}

// catchUpOther is catchUp for a collection from another, which Check cannot open.
func (r *rig) catchUpOther() {
	r.T.Helper()
	must.Eventually(r.T, "ingest has caught up", func() bool { return r.caughtUp(r.World) })
	shard, err := r.Load(r.T.Context(), r.Cache, 0)
	must.OK(r.T, err)
	defer shard.Close()
	r.CheckShard(shard)
}

func (r *rig) rejects() (all []Reject) {
	r.T.Helper()
	for reject, err := range Rejects(r.T.Context(), r.kafka, r.Catalog()) {
		must.OK(r.T, err)
		all = append(all, reject)
	}
	return all
}
