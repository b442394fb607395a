//go:build integration

package integration

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
	"github.com/cairn-search/cairn/stream"
)

// kcat writes a line for each of the ids from 1 to n, with the id in place of each &.
func (j *jsonTopic) kcat(n int, line, flags string) {
	j.Helper()
	shell(j.T, nil, j.TempDir(), fmt.Sprintf("seq %d | sed 's/.*/%s/' | %s -P -b %s -t %s %s", n, line, tool(j.T, "kcat"), stack.Kafka.Addr, j.topic, flags))
}

// wantProblems requires a problem with each text, and no other, after every write so far. It does not ask `cairn status`,
// which also names the other tests' query workers.
func (j *jsonTopic) wantProblems(texts ...string) {
	j.Helper()
	status := must.Get(j.client.Status(j.Context(), j.name, must.Get(j.client.Latest(j.Context(), j.name))))
	if !slices.EqualFunc(status.Problems, texts, strings.Contains) {
		j.Fatalf("the problems are %q, want %q", status.Problems, texts)
	}
}

func TestKafkaTombstonesFindRowsThatHadNoKey(t *testing.T) {
	t.Parallel()
	j := nameJSONTopic(t, "unkeyed")
	j.create()
	j.kcat(1000, `{"id": &, "vector": [1, 0]}`, "")
	j.kcat(1000, "&:", "-K : -Z")
	j.wantRows(map[string]float32{})
	j.wantProblems()
}

func TestKafkaAnIDInTwoPartitionsIsReported(t *testing.T) {
	t.Parallel()
	j := nameJSONTopic(t, "spread")
	j.create("--partitions", "4")
	// With the id as the key, kcat picks the partition that Cairn's clients do.
	j.kcat(100, `&:{"vector": [1, 0]}`, "-K :")
	var rows []client.Row
	var ids []string
	for id := 1; id <= 100; id++ {
		rows, ids = append(rows, client.Row{ID: strconv.Itoa(id), Vector: []float32{2, 0}}), append(ids, strconv.Itoa(id))
	}
	must.Get(j.client.Put(t.Context(), j.name, rows))
	j.wantProblems()

	j.kcat(100, `{"id": &, "vector": [3, 0]}`, "")
	j.kcat(100, "&:", "-K : -Z")
	j.wantProblems("more than one partition")
	j.cairn("delete", ids...)
	j.wantRows(map[string]float32{})
	j.wantProblems()
}

// Ingest is away at first, so that it comes to the early message only after the delete was acknowledged.
func TestKafkaNoClockOutranksADelete(t *testing.T) {
	t.Parallel()
	j := nameJSONTopic(t, "ahead")
	must.OK(t, j.kafka.CreateTopic(t.Context(), j.topic, stream.TopicOptions{Partitions: 2})) // with CreateTime
	must.OK(t, j.create("--writable").Stop())
	early := &kgo.Record{Topic: j.topic, Value: []byte(`{"id": "early", "vector": [1, 0]}`), Timestamp: time.Now().Add(59 * time.Minute)}
	must.OK(t, j.producer().ProduceSync(t.Context(), early).FirstErr())
	j.kcat(8, `{"id": &, "vector": [1, 0]}`, "-p 0")
	j.cairn("delete", "--no-wait", "1", "2", "3", "4", "5")
	j.start("ingest")
	j.wantRows(map[string]float32{"early": 1, "6": 1, "7": 1, "8": 1})
	j.cairn("delete", "--all")
	j.wantRows(map[string]float32{})
	j.wantProblems()
}

func TestKafkaCreateSaysWhereATrimmedTopicStarts(t *testing.T) {
	t.Parallel()
	j := newJSONTopic(t, "trimmed-before")
	j.kcat(100, `&:{"vector": [1, 0]}`, "-K :")
	j.trim(j.topic, 0, 80)
	r := teststack.Run(t, j.env, teststack.Program(t, "cairn"), "create", j.name, "--dim", "2", "--topic", j.topic)
	if r.Code != 0 || !strings.Contains(r.Stderr, "starts at offset 80 of partition 0") {
		t.Errorf("create gave %+v", r)
	}
	j.start("ingest")
	j.start("query")
	j.await(func(s collectionStatus) bool { return s.Rows == 20 && s.Lag == 0 })
}
