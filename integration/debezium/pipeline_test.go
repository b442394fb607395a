//go:build integration

package debezium

import (
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
	"github.com/cairn-search/cairn/stream"
)

// pipeline is everything from PostgreSQL to the query worker.
type pipeline struct {
	*testing.T
	stack    *teststack.Stack
	postgres *teststack.Postgres
	connect  *teststack.Process
	env      []string
	kafka    *stream.Client
	client   *client.Client
}

func startPipeline(t *testing.T) *pipeline {
	stack, err := teststack.Start(teststack.Options{})
	must.OK(t, err)
	t.Cleanup(stack.Close)
	p := &pipeline{T: t, stack: stack, env: stack.Env("debezium")}
	p.postgres, err = teststack.StartPostgres(filepath.Join(stack.Dir, "postgres"))
	must.OK(t, err)
	t.Cleanup(func() { p.postgres.Stop() })
	kafka := stream.Config{Brokers: []string{stack.Kafka.Addr}}
	p.kafka = must.Get(stream.New(kafka))
	t.Cleanup(func() { p.kafka.Close() })
	p.client = must.Get(client.New(client.Config{NATS: stack.NATS.URL, Kafka: kafka, Timeout: teststack.Patience}))
	t.Cleanup(p.client.Close)
	return p
}

// in returns the pipeline for a subtest.
func (p pipeline) in(t *testing.T) *pipeline {
	p.T = t
	return &p
}

func (p *pipeline) sql(script string) string {
	p.Helper()
	out, err := p.postgres.SQL(script)
	must.OK(p, err)
	return out
}

func (p *pipeline) startConnect(connectors ...string) {
	for i := range connectors {
		connectors[i] += p.postgres.DebeziumProperties() + "poll.interval.ms=10\n" // which only spares the test some waiting
	}
	var err error
	p.connect, err = teststack.StartConnect(filepath.Join(p.stack.Dir, "connect"), p.stack.Kafka.Addr, connectors...)
	must.OK(p, err)
	p.Cleanup(p.connect.Kill)
}

// await polls until check returns nil. It fails early if a connector has.
func (p *pipeline) await(check func() error) {
	p.Helper()
	must.OK(p, p.connect.Await(func() error {
		err := check()
		if err == nil {
			return nil
		}
		if _, cause, stopped := strings.Cut(p.connect.Log(), "uncaught and unrecoverable exception"); stopped {
			p.Fatalf("%v, and a connector has stopped: %.8000s", err, cause)
		}
		return err
	}))
}

// create runs `cairn create` once Debezium has made the topic.
func (p *pipeline) create(args ...string) {
	p.Helper()
	p.await(func() error {
		_, err := p.kafka.Partitions(p.Context(), args[slices.Index(args, "--topic")+1])
		return err
	})
	teststack.Cairn(p.T, p.env, args...)
}

func (p *pipeline) startWorkers() (ingest, query *teststack.Process) {
	return teststack.Worker(p.T, p.env, "ingest", "--session-timeout", "2s", "--seal-after", "10ms"), teststack.Worker(p.T, p.env, "query")
}

func (p *pipeline) build() {
	p.Helper()
	must.OK(p, teststack.Worker(p.T, p.env, "builder", "--once").Wait())
}

// rows lists a collection, with each vector as the value of its column.
func (p *pipeline) rows(collection string, after client.Receipt) map[string]row {
	p.Helper()
	rows := map[string]row{}
	for record, err := range p.client.Rows(p.Context(), collection, client.Listing{ReturnVectors: true, After: after}) {
		must.OK(p, err)
		rows[record.ID] = asRow(throughJSON[map[string]any](record.Fields))
		if record.Vector != nil {
			rows[record.ID][vectorColumn] = throughJSON[any](record.Vector)
		}
	}
	return rows
}
