package objectstore_test

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/internal/testkit/faultstore"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/objectstore"
)

func TestOpenRefusesBadSettingsWithoutShowingSecrets(t *testing.T) {
	t.Setenv("AWS_ACCESS_KEY_ID", "")
	const local = "http://127.0.0.1:1"
	for _, c := range []struct{ location, endpoint, want string }{
		{"", local, "no location"},
		{"gs://me:hunter2@bucket", local, `unknown scheme "gs"`},
		{"s3://", local, "valid bucket"},
		{"s3://localhost:9000/bucket", local, "separate setting"},
		{"s3://me:hunter2/x@bucket", local, "takes no keys"},
		{"s3://bucket/a/../b", local, "starts with a dot"},
		{"s3://bucket", "http://me:hunter2@127.0.0.1:1", "endpoint"},
		{"s3://bucket", local + "/bucket", "endpoint"},
		{"s3://bucket", local, "AWS_ACCESS_KEY_ID"},
		{"file://relative/path", local, "file:///"},
		{tempFile(t, nil), local, "not a directory"},
	} {
		_, err := objectstore.Open(c.location, objectstore.Config{Endpoint: c.endpoint})
		must.Say(t, err, c.want)
		if err != nil && strings.Contains(err.Error(), "hunter2") {
			t.Errorf("the error shows a secret: %v", err)
		}
	}
}

func TestOpenTakesAFileURLAndCreatesNothing(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "my store")
	byURL := openDir(t, "file://"+strings.ReplaceAll(dir, " ", "%20"))
	wantKeys(t, byURL, "", "")
	_, err := os.Stat(dir)
	must.Be(t, err, os.ErrNotExist)
	must.OK(t, byURL.Create(t.Context(), "k", nil))
	wantKeys(t, openDir(t, dir), "", "", "k")
}

func TestOpenReadsTheAWSVariables(t *testing.T) {
	requests := make(chan *http.Request, 1)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		requests <- r
		w.WriteHeader(http.StatusNotFound)
	}))
	defer server.Close()
	for name, value := range map[string]string{
		"AWS_ENDPOINT_URL_S3": server.URL, "AWS_REGION": "far-1",
		"AWS_ACCESS_KEY_ID": "id", "AWS_SECRET_ACCESS_KEY": "secret", "AWS_SESSION_TOKEN": "token",
	} {
		t.Setenv(name, value)
	}
	s, err := objectstore.Open("s3://bucket/some/prefix/", objectstore.Config{})
	must.OK(t, err)
	_, err = s.Stat(t.Context(), "key")
	must.Be(t, err, objectstore.ErrNotFound)

	r := <-requests
	auth := r.Header.Get("Authorization")
	if r.URL.Path != "/bucket/some/prefix/key" || r.Header.Get("X-Amz-Security-Token") != "token" ||
		!strings.Contains(auth, "Credential=id/") || !strings.Contains(auth, "/far-1/") {
		t.Errorf("asked for %s with %v", r.URL, r.Header)
	}
}

// careless answers conditional writes wrongly, where its fields say so.
type careless struct {
	objectstore.Store
	create, swap func(error) error
}

func (c careless) Create(ctx context.Context, key string, data []byte) error {
	return c.create(c.Store.Create(ctx, key, data))
}

func (c careless) Swap(ctx context.Context, key string, data []byte, etag string) error {
	return c.swap(c.Store.Swap(ctx, key, data, etag))
}

func TestProbeRefusesCarelessStores(t *testing.T) {
	honest := func(err error) error { return err }
	accept := func(error) error { return nil }
	refuse := func(error) error { return objectstore.ErrChanged }
	for want, c := range map[string]careless{
		"ignored If-None-Match": {create: accept, swap: honest},
		"ignored If-Match":      {create: honest, swap: accept},
		"If-Match was right":    {create: honest, swap: refuse},
	} {
		c.Store = openDir(t, t.TempDir())
		for range 2 { // the second time, the probe's object is already there
			err := objectstore.Probe(t.Context(), c)
			must.Be(t, err, objectstore.ErrUnsafe)
			must.Say(t, err, want)
		}
	}
}

func TestProbeTellsAnOutageFromAnUnsafeStore(t *testing.T) {
	clean := faultstore.New(openDir(t, t.TempDir()), nil)
	must.OK(t, objectstore.Probe(t.Context(), clean))
	for _, call := range clean.Calls() {
		for _, fault := range []faultstore.Fault{faultstore.Before, faultstore.After} {
			s := faultstore.New(openDir(t, t.TempDir()), faultstore.FailCall(call.N, fault))
			if err := objectstore.Probe(t.Context(), s); !errors.Is(err, faultstore.ErrInjected) || errors.Is(err, objectstore.ErrUnsafe) {
				t.Errorf("failing %+v gave %v", call, err)
			}
			must.OK(t, objectstore.Probe(t.Context(), s))
		}
	}
}
