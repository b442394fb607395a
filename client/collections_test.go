package client_test

import (
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/admin"
	"github.com/cairn-search/cairn/internal/cli/embedded"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/config"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/objectstore"
	"github.com/cairn-search/cairn/stream"
)

func wantFailure(t *testing.T, err, kind error, text string) {
	t.Helper()
	if !errors.Is(err, kind) || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want %v with %q", err, kind, text)
	}
}

func TestCreateOpenListAndDrop(t *testing.T) {
	t.Parallel()
	c, ctx, name := connect(t, client.Config{}), t.Context(), rand.Text()
	listed := func() bool {
		return slices.ContainsFunc(must.Get(c.List(ctx)), func(c client.Collection) bool { return c.Name == name })
	}
	for _, dim := range []int{2, 3} {
		opts := client.CreateOptions{Dim: dim, Metric: "cosine", Shards: 2}
		made := must.Get(c.Create(ctx, name, opts))
		equal(t, made.Schema, index.Schema{Dim: dim, Metric: index.Cosine})
		equal(t, must.Get(c.Open(ctx, name)), made.Collection)
		equal(t, listed() && made.Created, true)
		receipt := must.Get(c.Put(ctx, name, []client.Row{{ID: fmt.Sprint(dim), Vector: []float32{1, 2, 3}[:dim]}}))
		equal(t, must.Get(c.Count(ctx, name, client.Selection{After: receipt})).Count, 1)

		_, err := c.Create(ctx, name, opts)
		wantFailure(t, err, client.ErrExists, "already exists")
		opts.IfNotExists = true
		equal(t, must.Get(c.Create(ctx, name, opts)), client.CreateReply{Collection: made.Collection})
		opts.Dim++
		_, err = c.Create(ctx, name, opts)
		wantFailure(t, err, client.ErrExists, "dimension")

		equal(t, must.Get(c.Drop(ctx, name, client.DropOptions{})), client.DropReply{Name: name, TopicDeleted: true})
		equal(t, listed(), false)
	}
	_, err := c.Open(ctx, name)
	wantFailure(t, err, client.ErrNotFound, name)
	_, err = c.Drop(ctx, name, client.DropOptions{})
	wantFailure(t, err, client.ErrNotFound, name)
}

func TestDropKeepsATopicThatWasNamed(t *testing.T) {
	t.Parallel()
	c, name := connect(t, client.Config{}), rand.Text()
	must.OK(t, kafka.CreateTopic(t.Context(), name, stream.TopicOptions{Partitions: 1}))
	must.Get(kafka.Produce(t.Context(), name, 0, stream.Record{Value: []byte(`{"id": 1, "vector": [1]}`)}))
	_, err := c.Create(t.Context(), name, client.CreateOptions{Dim: 1, Topic: name, Partitions: 2})
	wantFailure(t, err, client.ErrBadRequest, "partition count")
	if made := must.Get(c.Create(t.Context(), name, client.CreateOptions{Dim: 1, Topic: name})); len(made.Warnings) != 1 {
		t.Errorf("the warnings are %q, want one about the message in the topic", made.Warnings)
	}
	equal(t, must.Get(c.Drop(t.Context(), name, client.DropOptions{})).TopicDeleted, false)
	must.Get(kafka.Partitions(t.Context(), name))
}

func TestBadAdminRequests(t *testing.T) {
	t.Parallel()
	for _, c := range [][3]string{
		{protocol.AdminCreate, `{"name": "x"}`, "dim"},
		{protocol.AdminCreate, `{"name": "../x", "dim": 2}`, "ASCII letters"},
		{protocol.AdminCreate, `{"name": "x", "dim": "2"}`, "dim must be"},
		{protocol.AdminCreate, `{"name": "x", "dim": 2, "metric": "near"}`, "use l2"},
		{protocol.AdminCreate, `{"name": "x", "dim": 2, "replicas": -1}`, "replicas"},
		{protocol.AdminCreate, `[]`, "JSON object"},
		{protocol.AdminDrop, ``, "ASCII letters"},
		{protocol.AdminDrop, `{"name": "*"}`, "ASCII letters"},
		{protocol.AdminDrop, `{"name": "products", "keeptopic": true}`, "keeptopic"},
		{protocol.AdminDrop, `{"name": "products", "keep_topic": true, "delete_topic": true}`, "together"},
		{protocol.AdminDrop, `{"name": "products"} {"keep_topic": true}`, "goes on"},
	} {
		failed := protocol.ErrorOf(must.Get(conn.Request(c[0], []byte(c[1]), must.Patience)))
		if failed == nil {
			t.Fatalf("%s accepted %s", c[0], c[1])
		}
		wantFailure(t, failed, client.ErrBadRequest, c[2])
	}
}

func TestListIsOffUntilServedAndComesInPages(t *testing.T) {
	t.Parallel()
	server, dir := must.Get(embedded.StartNATS(0)), t.TempDir()
	defer server.Close()
	own := must.Get(nats.Connect(server.URL(), nats.Timeout(must.Patience)))
	defer own.Close()
	c := connect(t, client.Config{Conn: own})
	_, err := c.List(t.Context())
	wantFailure(t, err, client.ErrUnavailable, "ingest --admin")

	many := must.Get(objectstore.Open(dir, objectstore.Config{}))
	var want, got []string
	for i := range 202 {
		s := collection.Settings{Name: "c" + strings.Repeat("-", i%3) + fmt.Sprint(i), Schema: index.Schema{Dim: 1}, Topic: "t", Partitions: 1, Shards: 1}
		must.Get(collection.Create(t.Context(), many, s, nil, false))
		want = append(want, s.Name)
	}
	defer must.Get(admin.Serve(own, admin.Config{Store: config.Store{Location: dir}}))()
	for _, listed := range must.Get(c.List(t.Context())) {
		got = append(got, listed.Name)
	}
	equal(t, got, slices.Sorted(slices.Values(want)))
}
