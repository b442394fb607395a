//go:build integration

package compat

import (
	"encoding/json"
	"path/filepath"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/internal/cli/embedded"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
	"github.com/cairn-search/cairn/stream"
)

// A deployment is the subject's programs around the servers of `cairn dev` and a directory store.
// It has a query worker for each of two shards. It starts with no builder, so that a snapshot
// appears only when a step builds one.
type deployment struct {
	env     []string
	store   string
	nats    *nats.Conn
	kafka   *stream.Client
	workers map[string]worker
	shards  map[string]int // by collection
	kept    []string       // each placeholder that a step has filled, then its value
	// announcements has, by kind, those that no step has yet read or passed over.
	announcements map[string]*nats.Subscription
}

type worker struct {
	*teststack.Process
	http string
}

// startServers starts a broker and a NATS server, and returns the variables that name them and a store.
func startServers(t *testing.T, store string) (kafka, natsURL string, env []string) {
	broker := must.Get(embedded.StartKafka("", 0))
	t.Cleanup(broker.Close)
	server := must.Get(embedded.StartNATS(0))
	t.Cleanup(server.Close)
	kafka, natsURL = broker.Addr(), server.URL()
	return kafka, natsURL, []string{"CAIRN_KAFKA=" + kafka, "CAIRN_NATS=" + natsURL, "CAIRN_STORE=" + store, "XDG_CACHE_HOME=" + t.TempDir()}
}

func deploy(t *testing.T) *deployment {
	d := &deployment{store: t.TempDir(), workers: map[string]worker{}, shards: map[string]int{}, announcements: map[string]*nats.Subscription{}}
	kafka, natsURL, env := startServers(t, d.store)
	d.env = env
	d.nats = must.Get(nats.Connect(natsURL, nats.NoEcho()))
	t.Cleanup(d.nats.Close)
	d.kafka = must.Get(stream.New(stream.Config{Brokers: []string{kafka}}))
	t.Cleanup(func() { d.kafka.Close() })
	for _, kind := range []string{"segment", "catalog"} {
		d.announcements[kind] = must.Get(d.nats.SubscribeSync("cairn.v1.*." + kind))
	}
	must.OK(t, d.nats.Flush())

	d.start(t, "ingest", "ingest", "--seal-after=10ms", "--admin")
	d.start(t, "query", "query", "--shard=0", "--audit-share=1") // so that there is a live recall among the metrics
	d.start(t, "other query", "query", "--shard=1")
	return d
}

// awaitServed returns once the worker of each shard serves a version. The commands wait too, but
// on a busy machine they may pass over a worker that is slow to answer.
func (d *deployment) awaitServed(t *testing.T, collection string, version int64) {
	must.Eventually(t, "the roll call of "+collection, func() bool {
		answers := must.Get(d.nats.SubscribeSync(nats.NewInbox()))
		defer answers.Unsubscribe()
		must.OK(t, d.nats.PublishRequest("cairn.v1."+collection+".workers", answers.Subject, nil))
		for range d.shards[collection] {
			message, err := answers.NextMsg(patience)
			must.OK(t, err)
			var answer struct {
				State    string
				Snapshot int64
			}
			must.OK(t, json.Unmarshal(message.Data, &answer))
			if answer.State != "serving" || answer.Snapshot != version {
				return false
			}
		}
		return true
	})
}

// start returns once the worker is ready.
func (d *deployment) start(t *testing.T, name, program string, args ...string) {
	w := worker{http: teststack.FreeAddr()}
	argv := append([]string{subject.program(program), "--http=" + w.http}, args...)
	w.Process = must.Get(teststack.Spawn(filepath.Join(t.TempDir(), "log"), d.env, argv...))
	t.Cleanup(func() {
		w.Kill()
		if t.Failed() {
			t.Logf("log of %s:\n%s", name, w.Tail())
		}
	})
	must.OK(t, w.Await(func() error {
		_, err := teststack.Fetch(w.http, "/readyz")
		return err
	}))
	d.workers[name] = w
}
