//go:build integration

package registry

import (
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/cairn-search/cairn/internal/cli/embedded"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

const password = "hunter2"

// serveSecurely asks for a client certificate, and for a password. While refusing is set, it takes none.
func serveSecurely(t *testing.T, addr string, certs *teststack.Certs, refusing *atomic.Bool) {
	server := &httptest.Server{
		Listener: must.Get(net.Listen("tcp", addr)),
		TLS: &tls.Config{
			Certificates: []tls.Certificate{must.Get(tls.LoadX509KeyPair(certs.CertFile, certs.KeyFile))},
			ClientAuth:   tls.RequireAndVerifyClientCert, ClientCAs: certs.Client.RootCAs, MinVersion: tls.VersionTLS12,
		},
		Config: &http.Server{ReadHeaderTimeout: teststack.Patience, Handler: http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			if user, given, _ := req.BasicAuth(); user != "ann" || given != password || refusing.Load() {
				http.Error(w, fmt.Sprintf(`{"error_code": 401, "message": "wrong password %s"}`, given), http.StatusUnauthorized)
				return
			}
			schemas.Handler().ServeHTTP(w, req)
		})},
	}
	server.StartTLS()
	t.Cleanup(server.Close)
}

func TestIngestWaitsForItsRegistryAndStatusSaysWhy(t *testing.T) {
	t.Parallel()
	kafka, nats := must.Get(embedded.StartKafka("", 0)), must.Get(embedded.StartNATS(0))
	t.Cleanup(kafka.Close)
	t.Cleanup(nats.Close)
	addr, store, certs := teststack.FreeAddr(), t.TempDir(), must.Get(teststack.NewCerts(t.TempDir()))
	d := deployment{"CAIRN_KAFKA=" + kafka.Addr(), "CAIRN_NATS=" + nats.URL(), "CAIRN_STORE=" + store}
	withRegistry := slices.Concat(d, deployment{
		"CAIRN_SCHEMA_REGISTRY=https://" + addr, "CAIRN_SCHEMA_REGISTRY_USER=ann", "CAIRN_SCHEMA_REGISTRY_PASSWORD=" + password,
		"CAIRN_SCHEMA_REGISTRY_CA=" + certs.CAFile, "CAIRN_SCHEMA_REGISTRY_CERT=" + certs.CertFile, "CAIRN_SCHEMA_REGISTRY_KEY=" + certs.KeyFile,
	})
	const name = "protobuf-frame"
	names := []string{name, "protobuf-header", "keys-frame"}
	for _, name := range names {
		d.fill(t, name)
	}
	teststack.Worker(t, d, "query")
	var printed strings.Builder
	awaitStatus := func(code int, text string) {
		t.Helper()
		must.OK(t, teststack.Eventually(func() error {
			r := teststack.Run(t, d, teststack.Program(t, "cairn"), "status", name, "--check")
			printed.WriteString(r.Stdout + r.Stderr)
			if r.Code != code || !strings.Contains(r.Stdout, text) {
				return fmt.Errorf("status gave %+v, want %q", r, text)
			}
			return nil
		}))
	}

	ingest := teststack.Worker(t, withRegistry, "ingest", "--poll", "50ms")
	awaitStatus(1, "cannot reach the schema registry")
	var refusing atomic.Bool
	refusing.Store(true)
	serveSecurely(t, addr, certs, &refusing)
	awaitStatus(1, "401 Unauthorized")
	refusing.Store(false)
	for _, name := range names {
		d.wantRows(t, name)
	}
	awaitStatus(0, "ok")
	if all := printed.String() + ingest.Log(); strings.Contains(all, password) || !strings.Contains(ingest.Log(), "401 Unauthorized") {
		t.Errorf("status and ingest printed:\n%s", all)
	}

	must.OK(t, ingest.Stop())
	must.OK(t, os.Truncate(must.Get(filepath.Glob(filepath.Join(store, "data", name, "*/segments/*/*.segment")))[0], 0))
	if r := teststack.Run(t, d, teststack.Program(t, "cairn"), "repair", name); r.Code != 1 || !strings.Contains(r.Stderr, "--schema-registry") {
		t.Errorf("a repair without the registry gave %+v", r)
	}
	teststack.Cairn(t, withRegistry, "repair", name)
	d.wantExport(t, name)
}
