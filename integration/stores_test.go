//go:build integration

package integration

import (
	"crypto/rand"
	"errors"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

// behind returns the stack's settings with a meddler in front of the store.
func behind(t *testing.T, prefix string, meddle teststack.S3Meddler) []string {
	return slices.Concat(stack.Env(prefix), stack.S3.Behind(t, meddle).Env(prefix), []string{"XDG_CACHE_HOME=" + t.TempDir()})
}

// startTogether runs the programs without waiting for any.
func startTogether(t *testing.T, env []string, programs ...[]string) (workers []monitored) {
	for _, argv := range programs {
		addr := teststack.FreeAddr()
		workers = append(workers, monitored{teststack.Worker(t, env, argv[0], slices.Concat(argv[1:], []string{"--http", addr})...), addr})
	}
	return workers
}

func awaitLog(t *testing.T, w monitored, text string) {
	t.Helper()
	must.OK(t, w.Await(func() error {
		if !strings.Contains(w.Log(), text) {
			return errors.New("the log does not say " + text)
		}
		return nil
	}))
}

func TestWorkersStartThrough503s(t *testing.T) {
	t.Parallel()
	began := sync.OnceValue(time.Now)
	env := behind(t, "store-busy", func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if time.Since(began()) < 6*time.Second {
			teststack.S3Error(http.StatusServiceUnavailable, "ServiceUnavailable")(w, r, server)
		} else {
			server.ServeHTTP(w, r)
		}
	})
	workers := startTogether(t, env, []string{"builder", "--once"}, []string{"ingest"}, []string{"builder"}, []string{"query"})
	must.OK(t, workers[0].Wait())
	for _, w := range workers[1:] {
		w.awaitReady(t)
	}
}

func TestWorkersWaitForAStoreThatFails(t *testing.T) {
	t.Parallel()
	var down atomic.Bool
	down.Store(true)
	env := behind(t, "store-down", func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if down.Load() {
			teststack.S3Error(http.StatusInternalServerError, "InternalError")(w, r, server)
		} else {
			server.ServeHTTP(w, r)
		}
	})
	workers := startTogether(t, env, []string{"ingest"}, []string{"builder"}, []string{"builder"})
	for _, w := range workers {
		awaitLog(t, w, "500 InternalError")
	}
	must.OK(t, workers[0].Stop())
	down.Store(false)
	for _, w := range workers[1:] {
		w.awaitReady(t)
	}
}

func TestOneWriteASecondToAKeyCostsOnlyTime(t *testing.T) {
	t.Parallel()
	const name = "store-r2"
	d := deploy(t, name, stack.Env(name))
	builder := []string{"builder", "--every", "200ms"}
	workers := startTogether(t, behind(t, name, teststack.OneWriteASecond()), builder, builder, builder, []string{"ingest"}, []string{"query"})
	for _, w := range workers {
		w.awaitReady(t)
	}
	d.load(0, 100)
	d.delete(0, 10)
	d.await(func(s collectionStatus) bool { return s.Rows == 90 && s.TailRows == 0 })
	d.checkRows()
	for _, w := range workers {
		must.OK(t, w.Stop())
		if strings.Contains(w.Log(), "TooManyRequests") {
			t.Errorf("a worker gave up on a write:\n%s", w.Log())
		}
	}
}

func TestUnquotedIfMatchAndNoRegion(t *testing.T) {
	t.Parallel()
	const name = "store-ceph"
	inRegion := stack.S3.InRegion("eu-west-1", http.StatusBadRequest, true)
	env := behind(t, name, func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		inRegion(w, r, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { teststack.UnquotedIfMatch(w, r, server) }))
	})
	d := deploy(t, name, append(env, "AWS_REGION="))
	d.start("ingest")
	d.start("builder", "--every", "200ms")
	d.start("query")
	d.load(0, 100)
	d.await(func(s collectionStatus) bool { return s.Rows == 100 && s.TailRows == 0 })
	d.cairn("build", "--force")
	d.checkRows()
	d.cairn("drop", "--yes")
}

func TestUnfitStoresAreRefusedAtStartUp(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		meddle  teststack.S3Meddler
		reason  string
		readers bool // are refused too
	}{
		"conditions ignored": {stack.S3.Ignoring("If-Match", "If-None-Match"), "Google Cloud Storage", false},
		"StartAfter ignored": {stack.S3.IgnoringStartAfter, "S3 Express", true},
		"StartAfter refused": {teststack.RefusingStartAfter, "S3 Express", true},
		"unsorted":           {teststack.Unsorted, "S3 Express", true},
		"another region":     {stack.S3.InRegion("eu-west-1", http.StatusBadRequest, false), "--s3-region", true},
	} {
		t.Run(name, func(t *testing.T) {
			prefix := rand.Text()
			if name == "unsorted" { // which takes two keys to see
				deploy(t, "store-unsorted", stack.Env(prefix))
			}
			env := behind(t, prefix, c.meddle)
			for _, argv := range [][]string{{"ingest"}, {"builder"}, {"cairn", "create", "store-unfit", "--dim", "2"}} {
				r := teststack.Run(t, env, teststack.Program(t, argv[0]), argv[1:]...)
				if r.Code != 1 || !strings.Contains(r.Stderr, c.reason) {
					t.Errorf("%s: exit %d, want 1 and %q:\n%s", argv[0], r.Code, c.reason, r.Stderr)
				}
			}
			if c.readers {
				query := startTogether(t, env, []string{"query"})[0]
				awaitLog(t, query, c.reason)
				_, err := teststack.Fetch(query.addr, "/readyz")
				must.Say(t, err, "503")
			}
		})
	}
}
