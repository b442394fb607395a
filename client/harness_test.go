package client_test

import (
	"context"
	"crypto/rand"
	"log/slog"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/admin"
	"github.com/cairn-search/cairn/internal/cli/embedded"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/config"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/worker/ingest"
	"github.com/cairn-search/cairn/internal/worker/query"
	"github.com/cairn-search/cairn/objectstore"
	"github.com/cairn-search/cairn/stream"
)

// The tests and the examples share one stack.
var (
	storeDir string
	store    objectstore.Store
	kafka    *stream.Client
	conn     *nats.Conn
)

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func TestMain(m *testing.M) {
	slog.SetLogLoggerLevel(slog.LevelError)
	storeDir = must.Get(os.MkdirTemp("", "cairn-client-"))
	defer func() { check(os.RemoveAll(storeDir)) }()
	broker, server := must.Get(embedded.StartKafka("", 0)), must.Get(embedded.StartNATS(0))
	defer broker.Close()
	defer server.Close()
	check(os.Setenv("CAIRN_KAFKA", broker.Addr()))
	check(os.Setenv("CAIRN_NATS", server.URL()))
	store = must.Get(objectstore.Open(storeDir, objectstore.Config{}))
	kafka = must.Get(stream.New(stream.Config{Brokers: []string{broker.Addr()}}))
	defer kafka.Close()
	conn = must.Get(nats.Connect(server.URL(), nats.Timeout(must.Patience)))
	defer conn.Close()

	ctx, stop := context.WithCancel(context.Background())
	var workers sync.WaitGroup
	defer workers.Wait()
	defer stop()
	ready := make(chan bool, 2)
	workers.Go(func() {
		check(ingest.Run(ctx, ingest.Config{Store: store, Kafka: kafka, NATS: conn, SealAfter: 10 * time.Millisecond}))
	})
	workers.Go(func() {
		check(query.Run(ctx, query.Config{Store: store, NATS: conn, Ready: func(r bool) { ready <- r }}))
	})
	<-ready
	defer must.Get(admin.Serve(conn, admin.Config{Kafka: config.Kafka{Brokers: config.Address(broker.Addr())}, Store: config.Store{Location: storeDir}}))()
	create("products", 2, stream.TopicOptions{Partitions: 2})
	create("stock", 2, stream.TopicOptions{Partitions: 1})
	m.Run()
}

func create(name string, dim int, topic stream.TopicOptions) collection.Settings {
	s := collection.Settings{Name: name, Schema: index.Schema{Dim: dim}, Topic: "cairn." + name, Partitions: topic.Partitions, Shards: 1}
	check(kafka.CreateTopic(context.Background(), s.Topic, topic))
	must.Get(collection.Create(context.Background(), store, s, nil, false))
	protocol.AnnounceCatalog(conn, name)
	return s
}

// fresh makes a collection that no other test, nor an earlier run of this one, has used.
func fresh(dim int, topic stream.TopicOptions) string {
	return create(rand.Text(), dim, topic).Name
}

func connect(t *testing.T, cfg client.Config) *client.Client {
	if cfg.NATS == "" {
		cfg.NATS = os.Getenv("CAIRN_NATS")
	}
	if cfg.Kafka.Brokers == nil {
		cfg.Kafka.Brokers = []string{os.Getenv("CAIRN_KAFKA")}
	}
	cfg.Timeout, cfg.NATSOptions = must.Patience, append(cfg.NATSOptions, nats.Timeout(must.Patience))
	c := must.Get(client.New(cfg))
	t.Cleanup(c.Close)
	return c
}

func equal(t *testing.T, got, want any) {
	t.Helper()
	if diff := cmp.Diff(want, got, cmpopts.EquateEmpty()); diff != "" {
		t.Errorf("(-want +got)\n%.2000s", diff)
	}
}
