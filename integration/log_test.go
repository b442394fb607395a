//go:build integration

package integration

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/cairn-search/cairn/arrowio"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
	"github.com/cairn-search/cairn/objectstore"
	"github.com/cairn-search/cairn/stream"
)

// A storeGate stands between a worker and S3, and holds up the requests that match.
type storeGate struct {
	url  string
	held atomic.Bool
	open func()
}

func newStoreGate(t *testing.T, match func(*http.Request) bool) *storeGate {
	opened := make(chan struct{})
	g := &storeGate{open: sync.OnceFunc(func() { close(opened) })}
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: stack.S3.Addr})
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if match(r) {
			g.held.Store(true)
			select {
			case <-opened:
			case <-t.Context().Done():
				return
			}
		}
		proxy.ServeHTTP(w, r)
	}))
	t.Cleanup(server.Close)
	g.url = server.URL
	return g
}

func (g *storeGate) await(t *testing.T, worker *teststack.Process) {
	t.Helper()
	if err := worker.Await(func() error { return unless(g.held.Load(), "no request has been held") }); err != nil {
		t.Fatal(err)
	}
}

func unless(ok bool, format string, args ...any) error {
	if ok {
		return nil
	}
	return fmt.Errorf(format, args...)
}

func (d *deployment) openStore() objectstore.Store {
	d.t.Helper()
	store, err := objectstore.Open("s3://"+teststack.Bucket+"/"+d.name, stack.S3.Config())
	if err != nil {
		d.t.Fatal(err)
	}
	return store
}

// storedParts returns the keys of the index files in the store.
func (d *deployment) storedParts() (keys []string) {
	d.t.Helper()
	for info, err := range d.openStore().List(d.t.Context(), "data/", "") {
		if err != nil {
			d.t.Fatal(err)
		}
		if path.Ext(info.Key) == ".index" {
			keys = append(keys, info.Key)
		}
	}
	return keys
}

func (d *deployment) buildOnce(flags ...string) {
	d.t.Helper()
	if err := teststack.Worker(d.t, d.env, "builder", append(flags, "--once", "--cache-dir", d.t.TempDir())...).Wait(); err != nil {
		d.t.Fatal(err)
	}
}

func TestLogUnreadableMessagesAcrossARestart(t *testing.T) {
	t.Parallel()
	b, d := newBroker(t), deploy(t, "log-rejects", stack.Env("log-rejects"), "--partitions", "1")
	ingest := d.start("ingest")
	d.start("query", "--cache-dir", t.TempDir())
	d.load(0, 10)
	_, whole, _, err := (arrowio.Topic{}).Encode([]index.Row{{ID: "cut", Vector: d.vectors.Next()}}, 1<<20)
	must.OK(b, err)
	_, err = b.kafka.Produce(t.Context(), "cairn."+d.name, 0, stream.Unkeyed([]byte("plain text"), whole[:len(whole)-20], nil)...)
	must.OK(b, err)
	d.load(10, 20)
	must.OK(b, ingest.Stop())
	must.OK(b, ingest.Start())
	d.load(20, 30)
	d.checkRows()
	var rejects []struct{ Offset int }
	d.cairnJSON(&rejects, "rejects")
	if len(rejects) != 3 || d.status().Rejected != 3 {
		t.Errorf("rejects %v, status %+v", rejects, d.status())
	}
}

func TestLogBuilderKilledBetweenUploadAndPublish(t *testing.T) {
	t.Parallel()
	d := deploy(t, "log-killed", stack.Env("log-killed"), "--partitions", "2")
	d.start("ingest")
	d.start("query", "--cache-dir", t.TempDir())
	d.load(0, 1500)
	var uploaded atomic.Bool
	gate := newStoreGate(t, func(r *http.Request) bool {
		if r.Method == http.MethodPut && path.Ext(r.URL.Path) == ".model" {
			uploaded.Store(true)
		}
		return r.Method == http.MethodPut && uploaded.Load() && strings.Contains(r.URL.Path, "/catalogs/")
	})
	builder := teststack.Worker(t, d.env, "builder", "--once", "--s3-endpoint", gate.url, "--cache-dir", t.TempDir())
	gate.await(t, builder)
	d.load(1400, 1600)
	builder.Kill()
	d.delete(0, 100)
	if s := d.status(); s.Snapshot != 0 || len(d.storedParts()) != 1 {
		t.Fatalf("status %+v with parts %v", s, d.storedParts())
	}
	d.checkRows()
	d.buildOnce()
	d.awaitSnapshot(1)
	d.checkRows()
	d.cairn("verify")
}

func TestLogWorkerPausedWhileItsVersionIsCleanedUp(t *testing.T) {
	t.Parallel()
	d := deploy(t, "log-paused", stack.Env("log-paused"), "--partitions", "2")
	d.start("ingest")
	d.load(0, 300)
	d.buildOnce()
	first := d.storedParts()[0]
	gate := newStoreGate(t, func(r *http.Request) bool { return r.Method == http.MethodGet && path.Ext(r.URL.Path) == ".index" })
	query := monitored{addr: teststack.FreeAddr()}
	query.Process = teststack.Worker(t, d.env, "query", "--s3-endpoint", gate.url, "--cache-dir", t.TempDir(), "--http", query.addr)
	gate.await(t, query.Process)

	// The paused worker would keep the command line waiting, so the writes bypass it.
	b := newBroker(t)
	c, err := collection.Open(t.Context(), d.openStore(), d.name)
	must.OK(b, err)
	purge := []string{"--keep-versions", "1", "--grace", "1ms"}
	for round := range 2 {
		d.load(200+100*round, 400+100*round, "--no-wait")
		b.eventually(func() error {
			ends, err := c.Ends(t.Context())
			return unless(ends.Total().Writes == int64(500+200*round), "the log ends at %v: %v", ends, err)
		})
		d.buildOnce(purge...)
	}
	d.buildOnce(purge...)
	if slices.Contains(d.storedParts(), first) {
		t.Fatal("version 1 was not cleaned up")
	}
	gate.open()
	query.awaitReady(t)
	d.checkRows()
	if d.status().Snapshot != 3 {
		t.Errorf("status %+v", d.status())
	}
}

func TestLogDamagedSnapshotIsNamedAndReplaced(t *testing.T) {
	t.Parallel()
	b, d := newBroker(t), deploy(t, "log-damaged", stack.Env("log-damaged"), "--partitions", "1")
	d.start("ingest")
	for round := range 2 {
		d.load(100*round, 100*round+200)
		d.buildOnce()
	}
	store := d.openStore()
	c, err := collection.Open(t.Context(), store, d.name)
	must.OK(b, err)
	key := c.Catalog().PartKey(c.Catalog().ServingPart(0))
	data, etag, err := store.Get(t.Context(), key)
	must.OK(b, err)
	data[len(data)/2] ^= 1
	must.OK(b, store.Swap(t.Context(), key, data, etag))

	d.start("query", "--cache-dir", t.TempDir())
	d.checkRows()
	for _, command := range []string{"status", "verify"} {
		r := teststack.Run(t, d.env, teststack.Program(t, "cairn"), command, d.name)
		if !strings.Contains(r.Stdout+r.Stderr, path.Base(key)) || command == "verify" && r.Code != 1 {
			t.Errorf("%s does not name the damaged part: %+v", command, r)
		}
	}
	d.cairn("build")
	d.awaitSnapshot(3)
	d.checkRows()
}
