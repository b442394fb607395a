package teststack

import (
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"testing"

	"github.com/minio/minio-go/v7/pkg/signer"
)

// An S3Meddler handles a request in a proxy's place. Server is the real thing.
type S3Meddler func(w http.ResponseWriter, r *http.Request, server http.Handler)

// Behind returns the server as it is seen through meddle, until the test ends. The server must be without TLS.
func (s *S3) Behind(t testing.TB, meddle S3Meddler) *S3 {
	server := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: s.Addr})
	server.ErrorLog = log.New(io.Discard, "", 0)
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { meddle(w, r, server) }))
	t.Cleanup(proxy.Close)
	seen := *s
	seen.Addr, seen.URL = proxy.Listener.Addr().String(), proxy.URL
	return &seen
}

// Sign signs a request anew, as one that a meddler has changed must be.
func (s *S3) Sign(r *http.Request) *http.Request {
	return signer.SignV4(*r, s.AccessKey, s.SecretKey, "", Region)
}

// S3Error returns a meddler that answers with an error, and passes nothing on.
func S3Error(status int, code string) S3Meddler {
	return func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		_, _ = io.Copy(io.Discard, r.Body)
		w.WriteHeader(status)
		_, _ = io.WriteString(w, "<Error><Code>"+code+"</Code></Error>")
	}
}
