package teststack

import (
	"bytes"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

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

// sign signs a request anew, as one that a meddler has changed must be.
func (s *S3) sign(r *http.Request) *http.Request {
	return signer.SignV4(*r, s.AccessKey, s.SecretKey, "", Region)
}

// refusing returns a meddler that answers the requests that match with an error, and passes the others on.
func refusing(status int, code string, match func(*http.Request) bool) S3Meddler {
	return func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if !match(r) {
			server.ServeHTTP(w, r)
			return
		}
		_, _ = io.Copy(io.Discard, r.Body)
		w.WriteHeader(status)
		_, _ = io.WriteString(w, "<Error><Code>"+code+"</Code></Error>")
	}
}

// S3Error returns a meddler that answers with an error, and passes nothing on.
func S3Error(status int, code string) S3Meddler {
	return refusing(status, code, func(*http.Request) bool { return true })
}

// The meddlers here give the replies that other services' docs or users report.

// OneWriteASecond is Cloudflare R2, which limits the writes to each key and wants ETags in quotes.
// Its docs do not say whether a write that fails its condition counts, so here it does.
func OneWriteASecond() S3Meddler {
	var mu sync.Mutex
	written := make(map[string]time.Time)
	limited := refusing(http.StatusTooManyRequests, "TooManyRequests", func(r *http.Request) bool {
		mu.Lock()
		defer mu.Unlock()
		tooSoon := r.Method == http.MethodPut && time.Since(written[r.URL.Path]) < time.Second
		if r.Method == http.MethodPut && !tooSoon {
			written[r.URL.Path] = time.Now()
		}
		return tooSoon
	})
	return func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if etag := r.Header.Get("If-Match"); etag != "" && etag[0] != '"' {
			S3Error(http.StatusBadRequest, "InvalidArgument")(w, r, server)
		} else {
			limited(w, r, server)
		}
	}
}

// UnquotedIfMatch is Ceph RGW and DigitalOcean Spaces, where no ETag in quotes matches on a write.
var UnquotedIfMatch = refusing(http.StatusPreconditionFailed, "PreconditionFailed", func(r *http.Request) bool {
	return r.Method == http.MethodPut && strings.HasPrefix(r.Header.Get("If-Match"), `"`)
})

// Ignoring is a server that ignores these headers on writes, as Google Cloud Storage does the conditions.
func (s *S3) Ignoring(headers ...string) S3Meddler {
	return func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if r.Method == http.MethodPut {
			for _, header := range headers {
				r.Header.Del(header)
			}
		}
		server.ServeHTTP(w, s.sign(r))
	}
}

// InRegion is Amazon S3 with a bucket in region, and a policy that denies GetBucketLocation. A request
// for another region gets status, which is 400 or 301. With tell, the reply names the right region.
func (s *S3) InRegion(region string, status int, tell bool) S3Meddler {
	code := map[int]string{http.StatusBadRequest: "AuthorizationHeaderMalformed", http.StatusMovedPermanently: "PermanentRedirect"}[status]
	return func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		switch {
		case r.URL.Query().Has("location"):
			S3Error(http.StatusForbidden, "AccessDenied")(w, r, server)
		case strings.Contains(r.Header.Get("Authorization"), "/"+region+"/s3/"):
			server.ServeHTTP(w, s.sign(r))
		default:
			if tell {
				w.Header().Set("X-Amz-Bucket-Region", region)
			}
			S3Error(status, code)(w, r, server)
		}
	}
}

// IgnoringStartAfter lists from the first key, whatever it is asked.
func (s *S3) IgnoringStartAfter(w http.ResponseWriter, r *http.Request, server http.Handler) {
	query := r.URL.Query()
	query.Del("start-after")
	r.URL.RawQuery = query.Encode()
	server.ServeHTTP(w, s.sign(r))
}

// RefusingStartAfter says that it has no StartAfter.
var RefusingStartAfter = refusing(http.StatusNotImplemented, "NotImplemented", func(r *http.Request) bool {
	return r.URL.Query().Has("start-after")
})

var listedObject = regexp.MustCompile(`(?s)<Contents>.*?</Contents>`)

// Unsorted gives each page of a listing backwards.
func Unsorted(w http.ResponseWriter, r *http.Request, server http.Handler) {
	if !r.URL.Query().Has("list-type") {
		server.ServeHTTP(w, r)
		return
	}
	page := httptest.NewRecorder()
	server.ServeHTTP(page, r)
	objects := listedObject.FindAll(page.Body.Bytes(), -1)
	slices.Reverse(objects)
	w.WriteHeader(page.Code)
	_, _ = w.Write(listedObject.ReplaceAllFunc(page.Body.Bytes(), func([]byte) (next []byte) {
		next, objects = objects[0], objects[1:]
		return next
	}))
}

// Unlocked is versitygw before 1.8. It checks If-Match as a write begins, and stores the object when
// the body has come, whatever happened in between.
func (s *S3) Unlocked(w http.ResponseWriter, r *http.Request, server http.Handler) {
	etag := r.Header.Get("If-Match")
	if r.Method != http.MethodPut || etag == "" {
		server.ServeHTTP(w, r)
		return
	}
	head := httptest.NewRequestWithContext(r.Context(), http.MethodHead, "http://"+r.Host+r.URL.Path, nil)
	head.Header.Set("X-Amz-Content-Sha256", "UNSIGNED-PAYLOAD")
	now := httptest.NewRecorder()
	server.ServeHTTP(now, s.sign(head))
	if now.Header().Get("ETag") != etag {
		S3Error(http.StatusPreconditionFailed, "PreconditionFailed")(w, r, server)
		return
	}
	body, _ := io.ReadAll(r.Body)
	r.Body = io.NopCloser(bytes.NewReader(body))
	s.Ignoring("If-Match")(w, r, server)
}
