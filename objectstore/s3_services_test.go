//go:build integration

package objectstore_test

import (
	"crypto/rand"
	"errors"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
	"github.com/cairn-search/cairn/objectstore"
)

func TestS3WithUnquotedIfMatch(t *testing.T) {
	t.Parallel()
	server := startS3(t, nil)
	for name, test := range map[string]func(*testing.T, objectstore.Store){"swap": swap, "racing swaps": racingSwaps} {
		t.Run(name, func(t *testing.T) {
			s, direct := meddled(t, server, teststack.UnquotedIfMatch)
			racingProbes(t, s)
			must.OK(t, direct.Delete(t.Context(), "write-probe"))
			test(t, s)
		})
	}

	t.Run("the form that works must be safe too", func(t *testing.T) {
		s, direct := meddled(t, server, func(w http.ResponseWriter, r *http.Request, real http.Handler) {
			teststack.UnquotedIfMatch(w, r, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				server.Ignoring("If-Match")(w, r, real)
			}))
		})
		must.Be(t, objectstore.Probe(t.Context(), s), objectstore.ErrUnsafe, "ignored If-Match")
		must.OK(t, direct.Create(t.Context(), "k", nil))
		must.Be(t, s.Swap(t.Context(), "k", []byte("lost"), "stale"), objectstore.ErrChanged)
	})
}

func TestS3ProbeCatchesConditionsThatAreNotLocked(t *testing.T) {
	t.Parallel()
	server := startS3(t, nil)
	s, _ := meddled(t, server, server.Unlocked)
	// On a busy machine the two writes may fail to overlap, and then the probe has nothing to see.
	var err error
	must.Eventually(t, "the probe refuses", func() bool {
		err = objectstore.Probe(t.Context(), s)
		return err != nil
	})
	must.Be(t, err, objectstore.ErrUnsafe, "versitygw does before 1.8")
}

func TestS3WaitsItsTurnAtAKey(t *testing.T) {
	t.Parallel()
	s, _ := meddled(t, startS3(t, nil), teststack.OneWriteASecond())
	must.OK(t, s.Create(t.Context(), "counter", nil))
	race(3, func(int) { must.Be(t, increment(t.Context(), s, "counter"), nil) })
	wantObject(t, s, "counter", counter(3))
}

// After a 503 a refusal could be of the write's own second try, so the step is repeated.
func TestS3ProbeOutlastsAFailureOfAnyRequest(t *testing.T) {
	t.Parallel()
	server := startS3(t, nil)
	for n, reached := int32(1), true; reached; n++ {
		var requests atomic.Int32
		s, _ := meddled(t, server, func(w http.ResponseWriter, r *http.Request, server http.Handler) {
			if requests.Add(1) == n {
				teststack.S3Error(http.StatusServiceUnavailable, "SlowDown")(w, r, server)
			} else {
				server.ServeHTTP(w, r)
			}
		})
		must.OK(t, objectstore.Probe(t.Context(), s))
		reached = requests.Load() >= n
	}
}

func TestS3TellsAnOutageFromARefusal(t *testing.T) {
	t.Parallel()
	server := startS3(t, nil)
	for name, c := range map[string]struct {
		meddle teststack.S3Meddler
		outage bool
	}{
		"hung up":         {func(http.ResponseWriter, *http.Request, http.Handler) { panic(http.ErrAbortHandler) }, true},
		"bad gateway":     {teststack.S3Error(http.StatusBadGateway, ""), true},
		"denied":          {teststack.S3Error(http.StatusForbidden, "AccessDenied"), false},
		"not implemented": {teststack.S3Error(http.StatusNotImplemented, "NotImplemented"), false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, _ := meddled(t, server, c.meddle)
			if err := objectstore.Probe(t.Context(), s); err == nil || errors.Is(err, objectstore.ErrUnavailable) != c.outage {
				t.Errorf("got %v", err)
			}
		})
	}
}

func TestS3FindsOrAsksForTheRegion(t *testing.T) {
	t.Setenv("AWS_REGION", "")
	t.Setenv("AWS_DEFAULT_REGION", "")
	server, ctx := startS3(t, nil), t.Context()
	file := tempFile(t, nil)
	// Any of these may be a process's first request.
	calls := map[string]func(objectstore.Store) error{
		"probe":  func(s objectstore.Store) error { return objectstore.Probe(ctx, s) },
		"get":    func(s objectstore.Store) error { _, _, err := s.Get(ctx, "k"); return err },
		"stat":   func(s objectstore.Store) error { _, err := s.Stat(ctx, "k"); return err },
		"list":   func(s objectstore.Store) error { _, err := keys(ctx, s, "", ""); return err },
		"upload": func(s objectstore.Store) error { return s.Upload(ctx, "new", file) },
		"stale swap": func(s objectstore.Store) error {
			if err := s.Swap(ctx, "k", nil, "stale"); !errors.Is(err, objectstore.ErrChanged) {
				return errors.Join(err, errors.New("not refused"))
			}
			return nil
		},
	}
	call := func(name string, through *teststack.S3, region string) error {
		prefix, cfg := rand.Text(), through.Config()
		must.OK(t, openS3(t, prefix, server.Config()).Create(ctx, "k", nil))
		cfg.Region = region
		return calls[name](openS3(t, prefix, cfg))
	}
	for name := range calls {
		t.Run(name, func(t *testing.T) {
			for _, status := range []int{http.StatusBadRequest, http.StatusMovedPermanently} {
				for _, region := range []string{"", "us-west-2"} {
					must.OK(t, call(name, server.Behind(t, server.InRegion("eu-west-1", status, true)), region))
					must.Say(t, call(name, server.Behind(t, server.InRegion("eu-west-1", status, false)), region), "--s3-region")
				}
			}
			// The real server names its region in a body, which the answer to HEAD lacks.
			if err := call(name, server, "us-west-2"); name == "stat" {
				must.Say(t, err, "--s3-region")
			} else {
				must.OK(t, err)
			}
			must.Say(t, call(name, server.Behind(t, teststack.S3Error(http.StatusMethodNotAllowed, "MethodNotAllowed")), ""), "--s3-region")
		})
	}
}

func TestS3ListingsUnderAPolicyOnPrefixes(t *testing.T) {
	t.Parallel()
	s, direct := meddled(t, startS3(t, nil), func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if query := r.URL.Query(); query.Has("list-type") && !strings.Contains(query.Get("prefix"), "/data/") {
			teststack.S3Error(http.StatusForbidden, "AccessDenied")(w, r, server)
		} else {
			teststack.Unsorted(w, r, server)
		}
	})
	must.OK(t, objectstore.Probe(t.Context(), s))
	must.OK(t, direct.Create(t.Context(), "data/a", nil))
	wantKeys(t, s, "data/", "", "data/a")
	must.OK(t, direct.Create(t.Context(), "data/b", nil))
	_, err := keys(t.Context(), s, "data/", "")
	must.Say(t, err, "out of order")
}

func TestS3MaySortEachFolderByItself(t *testing.T) {
	t.Parallel()
	s, direct := meddled(t, startS3(t, nil), teststack.Unsorted) // which for these two keys is that order
	must.OK(t, direct.Create(t.Context(), "a-b/x", nil))
	must.OK(t, direct.Create(t.Context(), "a/x", nil))
	wantKeys(t, s, "a/", "", "a/x")
}
