package e2e

import (
	"context"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"runtime"
	"strconv"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/admin"
	"github.com/cairn-search/cairn/internal/cli/dev"
	"github.com/cairn-search/cairn/internal/cli/embedded"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/worker/ingest"
	"github.com/cairn-search/cairn/internal/worker/query"
	"github.com/cairn-search/cairn/objectstore"
	"github.com/cairn-search/cairn/stream"
)

// shared serves every test that stops no worker. Each has collections of its own.
var shared = new(stack)

var quiet = slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelError}))

func TestMain(m *testing.M) {
	// The tests spend much of their time waiting, so more of them than cores can run at once.
	_ = flag.Set("test.parallel", strconv.Itoa(3*runtime.GOMAXPROCS(0)))
	slog.SetDefault(quiet)
	dir, err := os.MkdirTemp("", "cairn-e2e-")
	if err == nil {
		defer os.RemoveAll(dir)
		defer shared.close()
		err = shared.start(dir)
	}
	if err != nil {
		panic(fmt.Sprint("starting the stack: ", err))
	}
	m.Run()
}

// stack is a deployment with no builder, and connections to it.
type stack struct {
	*dev.Stack
	dir string

	store    objectstore.Store
	nats     *nats.Conn
	kafka    *stream.Client
	producer *kgo.Client
	client   *client.Client
	closers  []func()
}

// ownStack starts a stack whose workers the test may stop.
func ownStack(t *testing.T) *stack {
	t.Helper()
	s, dir := new(stack), t.TempDir()
	t.Cleanup(s.close)
	must.OK(t, s.start(dir))
	return s
}

func (s *stack) start(dir string) (err error) {
	s.dir = dir
	s.Stack, err = dev.Start(context.Background(), dev.Options{
		Dir: dir, RandomPorts: true, NoBuilder: true, Logger: quiet,
		Ingest: ingest.Config{SealAfter: 10 * time.Millisecond},
	})
	if err != nil {
		return err
	}
	s.closers = append(s.closers, s.Close)
	if s.store, err = s.Store.Open(); err != nil {
		return err
	}
	if s.nats, err = s.NATS.Dial("test", nats.Timeout(must.Patience)); err != nil {
		return err
	}
	s.closers = append(s.closers, s.nats.Close)
	kafka := stream.Config{Brokers: []string{string(s.Kafka.Brokers)}}
	if s.kafka, err = stream.New(kafka); err != nil {
		return err
	}
	s.closers = append(s.closers, func() { _ = s.kafka.Close() })
	s.producer, err = kgo.NewClient(kgo.SeedBrokers(kafka.Brokers...), kgo.RecordPartitioner(kgo.ManualPartitioner()),
		kgo.ProducerLinger(0), kgo.MetadataMinAge(10*time.Millisecond))
	if err != nil {
		return err
	}
	s.closers = append(s.closers, s.producer.Close)
	if s.client, err = client.New(client.Config{Conn: s.nats, Kafka: kafka, Timeout: must.Patience}); err != nil {
		return err
	}
	s.closers = append(s.closers, s.client.Close)
	return nil
}

// newClient returns a client with a producer of its own.
func (s *stack) newClient(t *testing.T, conn *nats.Conn) *client.Client {
	t.Helper()
	c, err := client.New(client.Config{Conn: conn, Kafka: stream.Config{Brokers: []string{string(s.Kafka.Brokers)}}, Timeout: must.Patience})
	must.OK(t, err)
	t.Cleanup(c.Close)
	return c
}

func (s *stack) close() {
	for ; len(s.closers) > 0; s.closers = s.closers[:len(s.closers)-1] {
		s.closers[len(s.closers)-1]()
	}
}

// reopen stops the servers and workers, and starts them all again from their directory.
func (s *stack) reopen(t *testing.T) {
	t.Helper()
	s.close()
	must.OK(t, s.start(s.dir))
}

func (s *stack) build(t *testing.T, name string) {
	t.Helper()
	_, err := s.Admin().Build(t.Context(), name, admin.BuildOptions{})
	must.OK(t, err)
}

// coldWorker starts a query worker that has only the store: an empty cache, and a NATS server of its
// own, so that it hears no announcement and is sure to be the one that answers.
func (s *stack) coldWorker(t *testing.T, name string) *client.Client {
	t.Helper()
	server, err := embedded.StartNATS(0)
	must.OK(t, err)
	t.Cleanup(server.Close)
	conn, err := nats.Connect(server.URL(), nats.Timeout(must.Patience))
	must.OK(t, err)
	t.Cleanup(conn.Close)

	ready, ended := make(chan bool, 2), make(chan error, 1)
	cfg := query.Config{
		Store: s.store, NATS: conn, CacheDir: t.TempDir(), Collections: []string{name}, Logger: quiet,
		Ready: func(ok bool) { ready <- ok },
	}
	go func() { ended <- query.Run(t.Context(), cfg) }()
	select {
	case <-ready:
	case err := <-ended:
		t.Fatalf("the cold worker stopped: %v", err)
	}
	t.Cleanup(func() { must.OK(t, <-ended) })

	c, err := client.New(client.Config{Conn: conn, Timeout: must.Patience})
	must.OK(t, err)
	t.Cleanup(c.Close)
	return c
}
