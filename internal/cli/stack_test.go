package cli_test

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/cairn-search/cairn/internal/admin"
	"github.com/cairn-search/cairn/internal/cli"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/stream"
)

// stack is a `cairn dev` in this process, whose variables are set. Tests that have one cannot be parallel.
type stack struct {
	*testing.T
	store    string
	kafka    *stream.Client
	producer *kgo.Client // another team's
}

func newStack(t *testing.T, flags ...string) *stack {
	dir := t.TempDir()
	ctx, stop := context.WithCancel(context.Background())
	said, stdout := io.Pipe()
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		defer stdout.Close()
		cli.Main(ctx, append([]string{"dev", "--dir", dir, "--random-ports", "--no-builder", "--json", "--quiet"}, flags...), stdout, os.Stderr)
	}()
	t.Cleanup(func() { stop(); <-ended })
	var servers struct{ Kafka, NATS, Store string }
	must.OK(t, json.NewDecoder(said).Decode(&servers))
	t.Setenv("CAIRN_KAFKA", servers.Kafka)
	t.Setenv("CAIRN_NATS", servers.NATS)
	t.Setenv("CAIRN_STORE", servers.Store)
	s := &stack{
		T: t, store: servers.Store, kafka: must.Get(stream.New(stream.Config{Brokers: []string{servers.Kafka}})),
		producer: must.Get(kgo.NewClient(kgo.SeedBrokers(servers.Kafka), kgo.RecordPartitioner(kgo.ManualPartitioner()))),
	}
	t.Cleanup(func() { s.kafka.Close(); s.producer.Close() })
	return s
}

// run splits a line at spaces, and requires an exit code, and these texts in either output. It returns the standard output.
func (s *stack) run(code int, line string, texts ...string) string {
	s.Helper()
	var stdout, stderr bytes.Buffer
	if got := cli.Main(s.Context(), strings.Fields(line), &stdout, &stderr); got != code {
		s.Fatalf("cairn %s exited with %d, want %d:\n%s%s", line, got, code, &stdout, &stderr)
	}
	for _, text := range texts {
		if !strings.Contains(stdout.String()+stderr.String(), text) {
			s.Errorf("cairn %s does not say %q:\n%s%s", line, text, &stdout, &stderr)
		}
	}
	return stdout.String()
}

func (s *stack) file(name, content string) string {
	path := filepath.Join(s.TempDir(), name)
	must.OK(s, os.WriteFile(path, []byte(content), 0o600))
	return path
}

// produce writes messages of the form "key|value". An empty part is null.
func (s *stack) produce(topic string, partition int32, messages ...string) {
	s.Helper()
	var records []*kgo.Record
	for _, m := range messages {
		key, value, _ := strings.Cut(m, "|")
		records = append(records, &kgo.Record{Topic: topic, Partition: partition, Key: append([]byte(nil), key...), Value: append([]byte(nil), value...)})
	}
	must.OK(s, s.producer.ProduceSync(s.Context(), records...).FirstErr())
}

// settled returns a collection's status once searches reflect every write.
func (s *stack) settled(name string) (status admin.Status) {
	s.Helper()
	must.Eventually(s, "no lag", func() bool {
		status = admin.Status{}
		must.OK(s, json.Unmarshal([]byte(s.run(0, "status --json "+name)), &status))
		return status.Lag == 0
	})
	return status
}

// wantRows compares the rows after every write, as the JSON of a listing with vectors.
func (s *stack) wantRows(name string, want ...string) {
	s.Helper()
	s.settled(name)
	var reply struct{ Rows json.RawMessage }
	must.OK(s, json.Unmarshal([]byte(s.run(0, "rows --json --return-vectors "+name)), &reply))
	if all := "[" + strings.Join(want, ",") + "]"; string(reply.Rows) != all {
		s.Errorf("the rows of %s:\n got %s\nwant %s", name, reply.Rows, all)
	}
}
