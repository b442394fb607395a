package client_test

import (
	"context"
	"crypto/rand"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/admin"
	"github.com/cairn-search/cairn/internal/cli/embedded"
	"github.com/cairn-search/cairn/internal/config"
	"github.com/cairn-search/cairn/internal/testkit/faultstore"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/worker/query"
)

// site is one collection with a NATS server and a query worker of its own, whose store can be cut off.
type site struct {
	*testing.T
	name, url string
	store     *faultstore.Store
	operator  *admin.Admin
}

func newSite(t *testing.T) *site {
	server := must.Get(embedded.StartNATS(0))
	t.Cleanup(server.Close)
	s := &site{T: t, name: rand.Text(), url: server.URL(), store: faultstore.New(store, nil)}
	nc := must.Get(nats.Connect(s.url, nats.Timeout(must.Patience)))
	ready, done := make(chan bool, 2), make(chan error)
	go func() {
		done <- query.Run(t.Context(), query.Config{Store: s.store, NATS: nc, Collections: []string{s.name}, Ready: func(r bool) { ready <- r }})
	}()
	t.Cleanup(func() {
		must.OK(t, <-done)
		nc.Close()
	})
	<-ready
	s.operator = s.admin(storeDir, must.Patience)
	s.create()
	return s
}

func (s *site) admin(store string, patience time.Duration) *admin.Admin {
	a := admin.New(admin.Config{
		Kafka: config.Kafka{Brokers: config.Address(os.Getenv("CAIRN_KAFKA"))}, NATS: config.NATS{URL: config.Address(s.url)},
		Store: config.Store{Location: store}, Patience: patience, Warn: func(string) {},
	})
	s.Cleanup(a.Close)
	return a
}

func (s *site) create() {
	must.Get(s.operator.Create(s.Context(), admin.Settings{Name: s.name, Schema: index.Schema{Dim: 1}, Partitions: 1}))
}

func (s *site) recreate(newTopic bool) {
	must.Get(s.operator.Drop(s.Context(), s.name, newTopic))
	s.create()
}

func (s *site) put(c *client.Client, x float32) client.Receipt {
	return must.Get(c.Put(s.Context(), s.name, []client.Row{{ID: "a", Vector: []float32{x}}}))
}

func (s *site) get(c *client.Client, after client.Receipt) (*client.GetReply, error) {
	return c.Get(s.Context(), s.name, client.Lookup{IDs: []string{"a"}, After: after})
}

func (s *site) reads(c *client.Client, after client.Receipt, want float32) client.Receipt {
	s.Helper()
	reply, err := s.get(c, after)
	must.OK(s, err)
	equal(s.T, reply.Rows, []client.Record{{ID: "a", Vector: []float32{want}}})
	return reply.Receipt(s.name)
}

func eachKindOfDrop(t *testing.T, test func(s *site, newTopic bool)) {
	for about, newTopic := range map[string]bool{"new topic": true, "same topic": false} {
		t.Run(about, func(t *testing.T) {
			t.Parallel()
			test(newSite(t), newTopic)
		})
	}
}

func TestAClientOutlivesADropAndCreate(t *testing.T) {
	eachKindOfDrop(t, func(s *site, newTopic bool) {
		writer, reader := connect(s.T, client.Config{NATS: s.url}), connect(s.T, client.Config{NATS: s.url})
		seen := s.reads(reader, s.put(writer, 1), 1)
		batch := must.Get(reader.Search(s.Context(), s.name, client.Query{Vectors: make([][]float32, 300)})).Receipt(s.name)
		old := s.put(writer, 1)
		s.recreate(newTopic)
		receipt := s.put(writer, 2)
		s.reads(reader, receipt, 2)
		s.reads(reader, client.Receipt{Offsets: client.Offsets{0: receipt.Offsets[0]}}, 2)

		merged := client.Receipt{}
		merged.Merge(old)
		merged.Merge(receipt)
		for _, after := range []client.Receipt{old, seen, batch, merged} {
			_, err := s.get(reader, after)
			must.Be(s, err, client.ErrRecreated, "re-created")
		}
		for _, a := range []*admin.Admin{s.operator, s.admin("", must.Patience)} {
			_, err := a.AwaitWrites(s.Context(), s.name, old, nil)
			must.Be(s, err, client.ErrRecreated)
		}
	})
}

// The only worker names the dropped incarnation to the writer, whose write lands in the new one.
func TestAWorkerWithoutTheStoreNeverGivesADroppedRow(t *testing.T) {
	eachKindOfDrop(t, func(s *site, newTopic bool) {
		c := connect(s.T, client.Config{NATS: s.url})
		s.reads(c, s.put(c, 1), 1)
		s.store.Reset(func(context.Context, faultstore.Call) faultstore.Fault { return faultstore.Before })
		s.operator = s.admin(storeDir, time.Second) // which is how long it waits for the worker to follow
		s.recreate(newTopic)
		receipt := s.put(c, 2)
		_, err := s.get(connect(s.T, client.Config{NATS: s.url}), receipt)
		must.Be(s, err, client.ErrUnavailable, "cannot read the store")
		_, err = s.admin("", time.Second).AwaitWrites(s.Context(), s.name, receipt, nil)
		must.Say(s, err, "may hold a dropped collection")
		must.Eventually(s, "the store has the write, and the worker is still waited for", func() bool {
			_, err := s.operator.AwaitWrites(s.Context(), s.name, receipt, nil)
			must.Say(s, err, "nothing moved")
			return strings.Contains(err.Error(), "may hold a dropped collection")
		})

		s.store.Reset(nil)
		seen := s.reads(c, receipt, 2)
		equal(s.T, string(seen.Incarnations[s.name]), must.Get(s.operator.Catalog(s.Context(), s.name)).ID)
	})
}
