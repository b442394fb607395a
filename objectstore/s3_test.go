//go:build integration

package objectstore_test

import (
	"crypto/rand"
	"crypto/tls"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
	"github.com/cairn-search/cairn/objectstore"
)

func startS3(t *testing.T, certs *teststack.Certs) *teststack.S3 {
	server, err := teststack.StartS3(t.TempDir(), certs)
	must.OK(t, err)
	t.Cleanup(server.Kill)
	return server
}

func openS3(t *testing.T, prefix string, cfg objectstore.Config) objectstore.Store {
	s, err := objectstore.Open("s3://"+teststack.Bucket+"/"+prefix, cfg)
	must.OK(t, err)
	return s
}

func TestS3Conforms(t *testing.T) {
	cfg := startS3(t, nil).Config()
	conform(t, func(t *testing.T) objectstore.Store { return openS3(t, "suite/"+rand.Text(), cfg) })
}

func TestS3OverTLSAndWithWrongSettings(t *testing.T) {
	certs, err := teststack.NewCerts(t.TempDir())
	must.OK(t, err)
	cfg := startS3(t, certs).Config()
	must.Say(t, objectstore.Probe(t.Context(), openS3(t, "", cfg)), "certificate")

	cfg.TLS, cfg.Region = &tls.Config{RootCAs: certs.Client.RootCAs}, ""
	must.OK(t, objectstore.Probe(t.Context(), openS3(t, "", cfg)))

	elsewhere, err := objectstore.Open("s3://absent", cfg)
	must.OK(t, err)
	_, _, err = elsewhere.Get(t.Context(), "k")
	must.Say(t, err, `the bucket "absent" does not exist`)

	cfg.SecretKey = "wrong"
	must.Say(t, objectstore.Probe(t.Context(), openS3(t, "", cfg)), "check the keys")
}

// meddled returns one store by two routes: through meddle, and direct.
func meddled(t *testing.T, server *teststack.S3, meddle teststack.S3Meddler) (s, direct objectstore.Store) {
	prefix := rand.Text()
	return openS3(t, prefix, server.Behind(t, meddle).Config()), openS3(t, prefix, server.Config())
}

// GetIfChanged hides a server that ignores its condition, so the conformance suite cannot tell whether a body came.
func TestS3SendsNoBodyForAnUnchangedObject(t *testing.T) {
	answers := make(chan *httptest.ResponseRecorder, 100)
	s, direct := meddled(t, startS3(t, nil), func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		answer := httptest.NewRecorder()
		server.ServeHTTP(answer, r)
		answers <- answer
		maps.Copy(w.Header(), answer.Header())
		w.WriteHeader(answer.Code)
		w.Write(answer.Body.Bytes())
	})
	data := noise(1000)
	must.OK(t, direct.Create(t.Context(), "k", data))
	_, _, err := s.GetIfChanged(t.Context(), "k", wantObject(t, direct, "k", data))
	must.Be(t, err, objectstore.ErrNotModified)
	if len(answers) != 1 {
		t.Fatalf("it took %d requests", len(answers))
	}
	if answer := <-answers; answer.Code != http.StatusNotModified || answer.Body.Len() != 0 {
		t.Errorf("the server answered %d with %d bytes", answer.Code, answer.Body.Len())
	}
}

// once meddles with the first request that has the method and a query holding
// the text, and fails the test if none came.
func once(t *testing.T, method, query string, meddle teststack.S3Meddler) teststack.S3Meddler {
	var done atomic.Bool
	t.Cleanup(func() {
		if !done.Load() {
			t.Errorf("no %s request with %q was sent", method, query)
		}
	})
	return func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if r.Method == method && strings.Contains(r.URL.RawQuery, query) && !done.Swap(true) {
			meddle(w, r, server)
		} else {
			server.ServeHTTP(w, r)
		}
	}
}

func loseReply(_ http.ResponseWriter, r *http.Request, server http.Handler) {
	server.ServeHTTP(httptest.NewRecorder(), r)
	panic(http.ErrAbortHandler)
}

func TestS3ThroughFaults(t *testing.T) {
	s3, ctx := startS3(t, nil), t.Context()
	old, ours, theirs := []byte("old"), []byte("ours"), []byte("theirs")

	for name, fault := range map[string]teststack.S3Meddler{
		"lost reply":   loseReply,
		"lost request": func(http.ResponseWriter, *http.Request, http.Handler) { panic(http.ErrAbortHandler) },
		"slow down":    teststack.S3Error(http.StatusServiceUnavailable, "SlowDown"),
		"conflict":     teststack.S3Error(http.StatusConflict, "ConditionalRequestConflict"),
		"sent twice": func(w http.ResponseWriter, r *http.Request, server http.Handler) {
			server.ServeHTTP(httptest.NewRecorder(), r)
			w.WriteHeader(http.StatusPreconditionFailed)
		},
	} {
		t.Run(name, func(t *testing.T) {
			s, _ := meddled(t, s3, once(t, "PUT", "", fault))
			must.OK(t, s.Create(ctx, "k", ours))
			wantObject(t, s, "k", ours)

			// Equal contents must not make a loser think that it won.
			s, direct := meddled(t, s3, once(t, "PUT", "", fault))
			must.OK(t, direct.Create(ctx, "k", ours))
			must.Be(t, s.Create(ctx, "k", ours), objectstore.ErrExists)

			s, direct = meddled(t, s3, once(t, "PUT", "", fault))
			must.OK(t, direct.Create(ctx, "k", old))
			must.OK(t, s.Swap(ctx, "k", ours, wantObject(t, s, "k", old)))
			wantObject(t, s, "k", ours)
		})
	}

	t.Run("a swap that landed and was overtaken is not a lost race", func(t *testing.T) {
		var s, direct objectstore.Store
		s, direct = meddled(t, s3, once(t, "PUT", "", func(_ http.ResponseWriter, r *http.Request, server http.Handler) {
			server.ServeHTTP(httptest.NewRecorder(), r)
			_, etag, _ := direct.Get(ctx, "k")
			must.Be(t, direct.Swap(ctx, "k", theirs, etag), nil)
			panic(http.ErrAbortHandler)
		}))
		must.OK(t, direct.Create(ctx, "k", old))
		must.Say(t, s.Swap(ctx, "k", ours, wantObject(t, s, "k", old)), "may or may not")
		wantObject(t, s, "k", theirs)
	})

	t.Run("a cut-off body is read again", func(t *testing.T) {
		s, _ := meddled(t, s3, once(t, "GET", "", func(w http.ResponseWriter, r *http.Request, server http.Handler) {
			whole := httptest.NewRecorder()
			server.ServeHTTP(whole, r)
			for name, values := range whole.Header() {
				w.Header()[name] = values
			}
			_, _ = w.Write(whole.Body.Bytes()[:1])
		}))
		must.OK(t, s.Create(ctx, "k", ours))
		wantObject(t, s, "k", ours)
	})

	large := noise(overOnePart)
	file := tempFile(t, large)
	for name, step := range map[string][2]string{"a part": {"PUT", "partNumber=2"}, "the join": {"POST", "uploadId"}} {
		t.Run("an upload loses the reply to "+name, func(t *testing.T) {
			s, direct := meddled(t, s3, once(t, step[0], step[1], loseReply))
			must.OK(t, s.Upload(ctx, "k", file))
			wantObject(t, direct, "k", large)
		})
	}

	t.Run("a failed upload is aborted", func(t *testing.T) {
		deny := once(t, "PUT", "partNumber=2", teststack.S3Error(http.StatusForbidden, "AccessDenied"))
		abort := once(t, "DELETE", "uploadId", func(w http.ResponseWriter, r *http.Request, server http.Handler) { server.ServeHTTP(w, r) })
		s, _ := meddled(t, s3, func(w http.ResponseWriter, r *http.Request, server http.Handler) {
			if r.Method == http.MethodDelete {
				abort(w, r, server)
			} else {
				deny(w, r, server)
			}
		})
		must.Say(t, s.Upload(ctx, "k", file), "denied")
		wantKeys(t, s, "", "")
	})

	t.Run("a server that ignores ranges is caught", func(t *testing.T) {
		s, _ := meddled(t, s3, once(t, "GET", "", func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
			w.Header().Set("Last-Modified", "Mon, 02 Jan 2006 15:04:05 GMT")
			_, _ = w.Write(ours)
		}))
		_, err := s.GetRange(ctx, "k", 1, 2)
		must.Say(t, err, "ignored the range")
	})
}

func TestS3ListsPastOnePage(t *testing.T) {
	s, direct := meddled(t, startS3(t, nil), once(t, "GET", "continuation-token", teststack.S3Error(http.StatusServiceUnavailable, "SlowDown")))
	var want []string
	for i := range 1005 {
		want = append(want, fmt.Sprintf("many/%04d", i))
		must.OK(t, direct.Create(t.Context(), want[i], nil))
	}
	wantKeys(t, s, "many/", want[1], want[2:]...)
}
