//go:build integration

package integration

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
	"github.com/cairn-search/cairn/stream"
)

// jsonTopic is a topic that other producers write, with a collection of 2 dimensions on it.
type jsonTopic struct {
	broker
	*deployment
	topic  string
	client *client.Client
}

// newJSONTopic makes the topic, with one partition.
func newJSONTopic(t *testing.T, name string) *jsonTopic {
	j := nameJSONTopic(t, name)
	must.OK(t, j.kafka.CreateTopic(t.Context(), j.topic, stream.TopicOptions{Partitions: 1}))
	return j
}

// nameJSONTopic leaves it to be made.
func nameJSONTopic(t *testing.T, name string) *jsonTopic {
	j := &jsonTopic{broker: newBroker(t), deployment: &deployment{t: t, name: name, env: stack.Env(name)}, topic: "users." + name}
	j.client = must.Get(client.New(client.Config{NATS: stack.NATS.URL, Kafka: stream.Config{Brokers: []string{stack.Kafka.Addr}}, Timeout: teststack.Patience}))
	t.Cleanup(j.client.Close)
	return j
}

// create makes the collection, and returns its ingest worker.
func (j *jsonTopic) create(flags ...string) monitored {
	j.cairn("create", append(flags, "--dim", "2", "--topic", j.topic)...)
	j.start("query")
	return j.start("ingest", "--session-timeout", "2s", "--seal-after", "20ms")
}

// wantRows compares each row's first element, by id, after every write so far.
func (j *jsonTopic) wantRows(want map[string]float32) {
	j.Helper()
	got, after := map[string]float32{}, must.Get(j.client.Latest(j.Context(), j.name))
	for row, err := range j.client.Rows(j.Context(), j.name, client.Listing{ReturnVectors: true, After: after}) {
		must.OK(j, err)
		got[row.ID] = row.Vector[0]
	}
	if diff := cmp.Diff(want, got); diff != "" {
		j.Fatalf("rows (-want +got):\n%s", diff)
	}
}

func TestJSONFromKafkasOwnTools(t *testing.T) {
	t.Parallel()
	j := newJSONTopic(t, "tools")
	j.create()
	kcat := tool(t, "kcat") + " -P -b " + stack.Kafka.Addr + " -t " + j.topic
	console := fmt.Sprintf("java -XX:TieredStopAtLevel=1 -cp '%s' org.apache.kafka.tools.ConsoleProducer --bootstrap-server %s --topic %s",
		filepath.Join(tool(t, "kafka"), "*"), stack.Kafka.Addr, j.topic)
	shell(t, nil, t.TempDir(), `
		echo '{"id": 1, "vector": [1, 0], "colour": "red"}' | `+kcat+`
		printf 'a|{"embedding": [2, 0]}\nb|{"embedding": [3, 0]}\nb|\n' | `+kcat+` -K '|' -Z
		printf 'c|{"vector": [4, 0], "colour": "red"}\nd|{"vector": [5, 0]}\nd|NULL\n' | `+console+
		` --reader-property parse.key=true --reader-property 'key.separator=|' --reader-property null.marker=NULL`)
	j.wantRows(map[string]float32{"1": 1, "a": 2, "c": 4})
	if hits := j.search([][]float32{{9, 0}}, "--filter", `{"colour": "red"}`)[0].Hits; len(hits) != 2 || hits[0].ID != "c" {
		t.Errorf("the hits are %v", hits)
	}
}

// A change event of PostgreSQL, with the members and the schema that Debezium's manual describes.
const (
	debeziumKey = `{"schema": {"type": "struct", "name": "shop.public.items.Key", "optional": false,
		"fields": [{"field": "sku", "type": "int32", "optional": false}]}, "payload": {"sku": %d}}`
	debeziumColumns = `"type": "struct", "optional": true, "name": "shop.public.items.Value", "fields": [
		{"field": "sku", "type": "int32", "optional": false},
		{"field": "changed", "type": "string", "optional": true, "name": "io.debezium.time.ZonedTimestamp", "version": 1},
		{"field": "meaning", "type": "array", "items": {"type": "double", "optional": false}, "optional": true,
		 "name": "io.debezium.data.DoubleVector", "version": 1}]`
	debeziumValue = `{"schema": {"type": "struct", "name": "shop.public.items.Envelope", "optional": false, "fields": [
		{"field": "before", ` + debeziumColumns + `}, {"field": "after", ` + debeziumColumns + `},
		{"field": "op", "type": "string", "optional": false}]},
		"payload": {"before": %s, "after": %s, "source": {"version": "3.0.0.Final", "connector": "postgresql", "name": "shop",
		"ts_ms": 1714564800000, "snapshot": "false", "db": "shop", "schema": "public", "table": "items", "txId": 555, "lsn": 24023128, "xmin": null},
		"transaction": null, "op": %q, "ts_ms": 1714564800412}}`
)

func TestChangeEventsFromPostgres(t *testing.T) {
	t.Parallel()
	j := newJSONTopic(t, "changes")
	j.compact(j.topic)
	j.create("--id-column", "sku", "--vector-column", "meaning", "--keyed")
	send := func(sku int, op, before, after string) {
		r := stream.Record{Key: fmt.Appendf(nil, debeziumKey, sku)}
		if op != "" {
			r.Value = fmt.Appendf(nil, debeziumValue, before, after, op)
		}
		must.Get(j.kafka.Produce(t.Context(), j.topic, 0, r))
	}
	send(1, "r", "null", `{"sku": 1, "changed": null, "meaning": [1.0, 0.0]}`)
	send(2, "c", "null", `{"sku": 2, "changed": "2024-05-01T12:00:00.000000Z", "meaning": [2.0, 0.0]}`)
	j.wantRows(map[string]float32{"1": 1, "2": 2})
	send(2, "u", "null", `{"sku": 2, "changed": "2024-05-02T12:00:00.000000Z", "meaning": [3.0, 0.0]}`)
	j.wantRows(map[string]float32{"1": 1, "2": 3})
	if hits := j.search([][]float32{{0, 0}}, "--filter", `{"changed": {"$gt": "2024-05-02T13:00:00+02:00"}}`)[0].Hits; len(hits) != 1 {
		t.Errorf("the hits are %v", hits)
	}
	send(2, "d", `{"sku": 2, "changed": null, "meaning": null}`, "null")
	j.wantRows(map[string]float32{"1": 1})
	send(2, "", "", "")
	j.wantRows(map[string]float32{"1": 1})
	if j.status().Rejected != 0 {
		t.Errorf("rejected: %s", j.cairn("rejects"))
	}
}

// compacted is a keyed topic that the broker compacts as soon as it can, and the latest row of each key.
type compacted struct {
	*jsonTopic
	rng    *rand.Rand
	latest map[string]float32
	writes int
}

func newCompacted(t *testing.T, name, retention string) *compacted {
	c := &compacted{jsonTopic: newJSONTopic(t, name), rng: rand.New(rand.NewPCG(1, 1)), latest: map[string]float32{}}
	c.configure(c.topic, map[string]string{"segment.ms": "1", "min.cleanable.dirty.ratio": "0", "delete.retention.ms": retention})
	c.compact(c.topic)
	return c
}

func (c *compacted) write(id string, deleted bool) {
	c.writes++
	r := stream.Record{Key: []byte(id), Value: fmt.Appendf(nil, `{"vector": [%d, 0]}`, c.writes)}
	if c.latest[id] = float32(c.writes); deleted {
		r.Value = nil
		delete(c.latest, id)
	}
	must.Get(c.kafka.Produce(c.Context(), c.topic, 0, r))
}

func (c *compacted) churn(n int) {
	for range n {
		c.write(strconv.Itoa(c.rng.IntN(20)), c.rng.IntN(4) == 0)
	}
}

// awaitCleaning waits until each key has one message, or none if tombstones go too. Only a write starts a new
// segment, and the newest is never cleaned.
func (c *compacted) awaitCleaning(tombstonesToo bool) {
	c.Helper()
	c.eventually(func() error {
		c.write("filler", false)
		seen := map[string]bool{}
		for m, err := range c.kafka.Scan(c.Context(), c.topic) {
			if key := string(m.Key); err != nil || key != "filler" && (seen[key] || tombstonesToo && m.Value == nil) {
				return fmt.Errorf("the broker has not removed a message of %q (%v)", key, err)
			}
			seen[string(m.Key)] = true
		}
		return nil
	})
}

func TestACompactedTopicGivesTheLatestRowOfEachKey(t *testing.T) {
	t.Parallel()
	c := newCompacted(t, "compacted", "100")
	c.churn(100)
	c.awaitCleaning(true)
	if r := teststack.Run(t, c.env, teststack.Program(t, "cairn"), "create", c.name, "--dim", "2", "--topic", c.topic); !strings.Contains(r.Stderr, "--keyed") {
		t.Fatalf("without --keyed: exit %d\n%s", r.Code, r.Stderr)
	}
	// The first read takes longer than tombstones are kept, but nothing that it has read goes meanwhile.
	ingest := c.create("--keyed")
	c.wantRows(c.latest)

	c.configure(c.topic, map[string]string{"delete.retention.ms": "3600000"})
	c.churn(100)
	c.awaitCleaning(false)
	c.wantRows(c.latest)
	must.OK(t, ingest.Stop())
	c.churn(100)
	c.awaitCleaning(false)
	must.OK(t, ingest.Start())
	c.wantRows(c.latest)
}

func TestIngestStopsIfTombstonesWentWhileItWasAway(t *testing.T) {
	t.Parallel()
	c := newCompacted(t, "tombstones", "100")
	c.write("kept", false)
	c.write("deleted", false)
	ingest := c.create("--keyed")
	c.wantRows(c.latest)
	stored := maps.Clone(c.latest)
	must.OK(t, ingest.Stop())
	c.write("deleted", true)
	c.awaitCleaning(true)

	wantStop := func() {
		t.Helper()
		must.OK(t, ingest.Start())
		c.eventually(func() error {
			if page, err := teststack.Fetch(ingest.addr, "/metrics"); !strings.Contains(page, `_stopped{collection="tombstones",partition="0"} 1`) {
				return fmt.Errorf("the partition has not stopped (%v)", err)
			}
			if r := teststack.Run(t, c.env, teststack.Program(t, "cairn"), "status", c.name, "--check"); r.Code != 1 || !strings.Contains(r.Stdout, "deletes may have been missed") {
				return fmt.Errorf("status exits with %d:\n%s", r.Code, r.Stdout)
			}
			return nil
		})
		must.OK(t, ingest.Stop())
	}
	wantStop()
	// A longer retention does not bring the tombstone back.
	c.configure(c.topic, map[string]string{"delete.retention.ms": "3600000"})
	wantStop()

	c.start("ingest", "--skip-gaps")
	c.eventually(func() error { // a read does not wait for a partition that is marked as stopped
		_, err := c.client.Status(t.Context(), c.name, must.Get(c.client.Latest(t.Context(), c.name)))
		return err
	})
	maps.Copy(stored, c.latest)
	c.wantRows(stored)
}
