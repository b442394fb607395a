//go:build integration

package registry

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/twmb/franz-go/pkg/kgo"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/descriptorpb"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

// deployment is the variables that lead to one.
type deployment []string

func (d deployment) get(name string) (value string) {
	for _, setting := range d {
		if rest, ok := strings.CutPrefix(setting, name+"="); ok {
			value = rest
		}
	}
	return value
}

// fill creates a topic's collection, and produces its messages.
func (d deployment) fill(t *testing.T, name string) {
	args := []string{"create", name, "--dim", "2", "--topic", name}
	if options := topics[name].Options; options.Keyed {
		args = append(args, "--keyed")
	} else if options.IDColumn != "" {
		args = append(args, "--id-column", options.IDColumn)
	}
	teststack.Cairn(t, d, args...)
	producer := must.Get(kgo.NewClient(kgo.SeedBrokers(d.get("CAIRN_KAFKA")), kgo.ProducerLinger(0)))
	defer producer.Close()
	var records []*kgo.Record
	for _, m := range topics[name].Messages {
		records = append(records, &kgo.Record{Topic: name, Key: m.Key, Value: m.Value, Headers: m.Headers})
	}
	must.OK(t, producer.ProduceSync(t.Context(), records...).FirstErr())
}

// wantRows waits for a topic's messages, and compares its collection with what they mean.
func (d deployment) wantRows(t *testing.T, name string) {
	t.Helper()
	c := must.Get(client.New(client.Config{NATS: d.get("CAIRN_NATS")}))
	defer c.Close()
	must.OK(t, teststack.Eventually(func() error {
		_, err := c.Status(t.Context(), name, client.Receipt{Offsets: client.Offsets{0: int64(len(topics[name].Messages))}})
		return err
	}))
	if rejects := teststack.Cairn(t, d, "rejects", name, "--json"); strings.Contains(rejects, "reason") {
		t.Errorf("rejects: %s", rejects)
	}
	d.wantExport(t, name)
}

func (d deployment) wantExport(t *testing.T, name string) {
	t.Helper()
	got, want := map[string]any{}, map[string]any{}
	for line := range strings.Lines(teststack.Cairn(t, d, "export", name, "-", "--format", "jsonl")) {
		row := exactly([]byte(line))
		id := row["id"].(string)
		delete(row, "id")
		got[id] = row
	}
	for id, row := range topics[name].Rows {
		want[id] = exactly(row)
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("-want +got:\n%s", diff)
	}
}

// exactly reads an object whose numbers keep their digits, and so their types.
func exactly(text []byte) (object map[string]any) {
	dec := json.NewDecoder(bytes.NewReader(text))
	dec.UseNumber()
	if err := dec.Decode(&object); err != nil {
		panic(err)
	}
	return object
}

// asSource serves Protobuf schemas as text, as Confluent's registry does. The fake keeps the descriptors that Python registered.
func asSource(w http.ResponseWriter, req *http.Request) {
	recorded := httptest.NewRecorder()
	schemas.Handler().ServeHTTP(recorded, req)
	body := recorded.Body.Bytes()
	var reply map[string]any
	if json.Unmarshal(body, &reply) == nil && reply["schemaType"] == "PROTOBUF" {
		var file descriptorpb.FileDescriptorProto
		if err := proto.Unmarshal(must.Get(base64.StdEncoding.DecodeString(reply["schema"].(string))), &file); err != nil {
			panic(err)
		}
		reply["schema"] = string(must.Get(os.ReadFile(filepath.Join("testdata", file.GetName()))))
		body = must.Get(json.Marshal(reply))
	}
	w.WriteHeader(recorded.Code)
	_, _ = w.Write(body)
}

func TestMessagesBecomeTheirRows(t *testing.T) {
	t.Parallel()
	server := httptest.NewServer(http.HandlerFunc(asSource))
	t.Cleanup(server.Close)
	dir := t.TempDir()
	dev := teststack.Worker(t, []string{"CAIRN_SCHEMA_REGISTRY=" + server.URL}, "cairn", "dev", "--dir", dir, "--random-ports", "--no-builder")
	var d deployment
	must.OK(t, dev.Await(func() error {
		script, err := os.ReadFile(filepath.Join(dir, "env"))
		d = strings.Fields(strings.NewReplacer("export ", "", "'", "").Replace(string(script)))
		return err
	}))
	if len(topics) == 0 {
		t.Fatal("there are no topics")
	}
	for name := range topics {
		d.fill(t, name)
	}
	for name := range topics {
		t.Run(name, func(t *testing.T) { d.wantRows(t, name) })
	}
}
