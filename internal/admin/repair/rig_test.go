package repair_test

import (
	"context"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/cairn-search/cairn/arrowio"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/admin/repair"
	"github.com/cairn-search/cairn/internal/cli/embedded"
	"github.com/cairn-search/cairn/internal/collection"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/registry"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/worker/builder"
	"github.com/cairn-search/cairn/internal/worker/ingest"
	"github.com/cairn-search/cairn/objectstore"
	"github.com/cairn-search/cairn/stream"
)

func TestMain(m *testing.M) {
	slog.SetDefault(slog.New(slog.DiscardHandler))
	os.Exit(m.Run())
}

// rig is a collection with a broker and a real ingest worker.
type rig struct {
	*ct.World
	broker     *embedded.Kafka
	kafka      *stream.Client
	producer   *kgo.Client
	topic      string
	clock      int64         // the last message's timestamp
	stamps     map[int]int64 // of each partition
	sent       []*kgo.Record
	schemas    *registry.Registry // of the next ingest worker
	stopIngest func()
}

func newRig(t *testing.T, partitions, shards int) *rig {
	t.Helper()
	r := &rig{World: ct.New(t, partitions, shards), clock: 1000, stamps: map[int]int64{}}
	r.topic = r.Catalog().Topic
	r.broker = must.Get(embedded.StartKafka("", 0, kfake.SeedTopics(int32(partitions), r.topic)))
	t.Cleanup(r.broker.Close)
	r.kafka = must.Get(stream.New(stream.Config{Brokers: []string{r.broker.Addr()}}))
	t.Cleanup(func() { _ = r.kafka.Close() })
	r.connect()
	r.startIngest()
	return r
}

func (r *rig) connect() {
	r.producer = must.Get(kgo.NewClient(kgo.SeedBrokers(r.broker.Addr()), kgo.ProducerLinger(0), kgo.RecordPartitioner(kgo.ManualPartitioner())))
	r.T.Cleanup(r.producer.Close)
}

func (r *rig) startIngest() {
	cfg := ingest.Config{Kafka: r.kafka, Store: r.Store, Registry: r.schemas, SealAfter: time.Millisecond, Poll: 50 * time.Millisecond}
	r.stopIngest = ct.Start(r.T.Context(), r.T, ingest.Run, cfg)
}

func (r *rig) produce(partition int, timestamp int64, value []byte) int64 {
	record := &kgo.Record{Topic: r.topic, Partition: int32(partition), Timestamp: time.UnixMilli(timestamp), Value: value}
	must.OK(r.T, r.producer.ProduceSync(r.T.Context(), record).FirstErr())
	r.sent = append(r.sent, record)
	return record.Offset
}

func (r *rig) encode(rows ...index.Row) []byte {
	_, value, _, err := (arrowio.Topic{}).Encode(rows, 1<<20)
	must.OK(r.T, err)
	return value
}

// send produces one message, and expects its rows in the collection.
func (r *rig) send(partition int, rows ...index.Row) {
	r.clock += 10
	r.stamps[partition] = max(r.stamps[partition], r.clock)
	offset := r.produce(partition, r.clock, r.encode(rows...))
	r.Expect(index.Version{Stamp: r.stamps[partition], Partition: int32(partition), Offset: offset}, rows)
}

// write makes one segment of one message.
func (r *rig) write(partition int, rows ...index.Row) {
	r.T.Helper()
	r.send(partition, rows...)
	r.catchUp()
}

func (r *rig) catchUp() {
	r.T.Helper()
	must.Eventually(r.T, "ingest has caught up", func() bool {
		ends := must.Get(r.Open(r.Store).Ends(r.T.Context()))
		for _, info := range r.broker.PartitionInfos(r.topic) {
			if ends.At(int(info.Partition)).Offset != info.HighWatermark {
				return false
			}
		}
		return true
	})
}

// replaceTopic makes the topic anew, with those of its messages that keep accepts, which may change them.
func (r *rig) replaceTopic(keep func(*kgo.Record) bool) {
	must.OK(r.T, r.broker.DeleteTopic(r.topic))
	must.OK(r.T, r.broker.CreateTopic(r.topic, int32(r.Catalog().Partitions), nil))
	r.connect()
	sent := r.sent
	r.sent = nil
	for _, m := range sent {
		if keep(m) {
			r.produce(int(m.Partition), m.Timestamp.UnixMilli(), m.Value)
		}
	}
}

func (r *rig) build(shards ...int) {
	must.Get(builder.Build(r.T.Context(), r.Collection, builder.Options{Shards: shards, Cache: r.Cache}))
}

// clean leaves so many versions, and only the log after them.
func (r *rig) clean(versions int) {
	must.Get(r.Clean(r.T.Context(), collection.Retention{Versions: versions}))
}

func (r *rig) run(ctx context.Context, w *ct.World, store objectstore.Store, cfg repair.Config) (*repair.Report, error) {
	cfg.Store, cfg.Name = store, ct.Name
	cfg.Kafka = func() (*stream.Client, error) { return r.kafka, nil }
	cfg.Build.Cache = must.Get(builder.Memory(0).OpenCache(w.T.TempDir(), 0))
	return repair.Run(ctx, cfg)
}

// mend checks that a dry run plans these actions and changes nothing, that a repair does as it said, that every row
// is then right, and that a second repair finds nothing.
func (r *rig) mend(cfg repair.Config, actions string) {
	r.T.Helper()
	before := contents(r.World)
	cfg.DryRun = true
	planned := must.Get(r.run(r.T.Context(), r.World, r.Store, cfg))
	if !maps.Equal(before, contents(r.World)) {
		r.T.Fatal("a dry run changed the store")
	}
	cfg.DryRun = false
	done, err := r.run(r.T.Context(), r.World, r.Store, cfg)
	must.OK(r.T, err)
	if actionsOf(planned) != actions || actionsOf(done) != actions || len(planned.Missing)+len(done.Missing) > 0 {
		r.T.Fatalf("planned %+v, did %+v, want %s", planned, done, actions)
	}
	r.Collection = r.Open(r.Store)
	r.Check()
	if again := must.Get(r.run(r.T.Context(), r.World, r.Store, cfg)); len(again.Steps)+len(again.Missing) > 0 {
		r.T.Fatalf("a second repair found %+v", again)
	}
}

// refuse checks that a repair changes nothing, and says these things.
func (r *rig) refuse(cfg repair.Config, texts ...string) {
	r.T.Helper()
	r.stopIngest()
	before := contents(r.World)
	report, err := r.run(r.T.Context(), r.World, r.Store, cfg)
	must.OK(r.T, err)
	if len(report.Steps) > 0 || !maps.Equal(before, contents(r.World)) {
		r.T.Fatalf("the store was changed: %+v", report)
	}
	for _, text := range texts {
		if !slices.ContainsFunc(report.Missing, func(line string) bool { return strings.Contains(line, text) }) {
			r.T.Errorf("%q does not say %q", report.Missing, text)
		}
	}
}

func actionsOf(report *repair.Report) string {
	var actions []string
	for _, step := range report.Steps {
		actions = append(actions, step.Action)
	}
	return strings.Join(actions, " ")
}

// contents returns the store's files. Of a sound catalog it has only the versions, since ingest may change the rest.
func contents(w *ct.World) map[string]string {
	files := map[string]string{}
	must.OK(w.T, filepath.WalkDir(filepath.Join(w.Dir, "data"), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && !strings.HasPrefix(entry.Name(), ".") {
			files[path] = string(must.Get(os.ReadFile(path)))
		}
		return err
	}))
	if c, err := collection.Open(w.T.Context(), w.Store, ct.Name); err == nil {
		files["versions"] = fmt.Sprint(c.Catalog().ID, c.Catalog().Serving, len(c.Catalog().Versions))
	} else if data, err := os.ReadFile(w.CatalogPath()); err == nil {
		files["catalog"] = string(data)
	}
	return files
}

func (r *rig) key(path string) string { return must.Get(filepath.Rel(r.Dir, path)) }

func (r *rig) servingFile(shard int) string {
	cat := r.Now()
	return filepath.Join(r.Dir, cat.PartKey(cat.ServingPart(shard)))
}

// harms are the ways to lose a file. A flipped bit leaves a segment's head, and so its end.
var harms = map[string]func(testing.TB, string){
	"flipped": func(t testing.TB, path string) {
		data := must.Get(os.ReadFile(path))
		data[len(data)*3/4] ^= 1
		must.OK(t, os.WriteFile(path, data, 0o600))
	},
	"emptied": empty,
	"removed": remove,
}

func empty(t testing.TB, path string)  { must.OK(t, os.Truncate(path, 0)) }
func remove(t testing.TB, path string) { must.OK(t, os.Remove(path)) }
