package teststack

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"
)

// The meddlers here give the replies that other services' docs or users report.

// OneWriteASecond is Cloudflare R2, which limits the writes to each key and wants ETags in quotes.
// Its docs do not say whether a write that fails its condition counts, so here it does.
func OneWriteASecond() S3Meddler {
	var mu sync.Mutex
	written := make(map[string]time.Time)
	tooSoon := func(key string) bool {
		mu.Lock()
		defer mu.Unlock()
		if time.Since(written[key]) < time.Second {
			return true
		}
		written[key] = time.Now()
		return false
	}
	return func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		switch etag := r.Header.Get("If-Match"); {
		case etag != "" && etag[0] != '"':
			S3Error(http.StatusBadRequest, "InvalidArgument")(w, r, server)
		case r.Method == http.MethodPut && tooSoon(r.URL.Path):
			S3Error(http.StatusTooManyRequests, "TooManyRequests")(w, r, server)
		default:
			server.ServeHTTP(w, r)
		}
	}
}

// UnquotedIfMatch is Ceph RGW and DigitalOcean Spaces, where no ETag in quotes matches on a write.
func UnquotedIfMatch(w http.ResponseWriter, r *http.Request, server http.Handler) {
	if r.Method == http.MethodPut && strings.HasPrefix(r.Header.Get("If-Match"), `"`) {
		S3Error(http.StatusPreconditionFailed, "PreconditionFailed")(w, r, server)
	} else {
		server.ServeHTTP(w, r)
	}
}

// Ignoring is a server that ignores these headers on writes, as Google Cloud Storage does the conditions.
func (s *S3) Ignoring(headers ...string) S3Meddler {
	return func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if r.Method == http.MethodPut {
			for _, header := range headers {
				r.Header.Del(header)
			}
		}
		server.ServeHTTP(w, s.Sign(r))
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
			server.ServeHTTP(w, s.Sign(r))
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
	server.ServeHTTP(w, s.Sign(r))
}

// RefusingStartAfter says that it has no StartAfter.
func RefusingStartAfter(w http.ResponseWriter, r *http.Request, server http.Handler) {
	if r.URL.Query().Has("start-after") {
		S3Error(http.StatusNotImplemented, "NotImplemented")(w, r, server)
	} else {
		server.ServeHTTP(w, r)
	}
}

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
	server.ServeHTTP(now, s.Sign(head))
	if now.Header().Get("ETag") != etag {
		S3Error(http.StatusPreconditionFailed, "PreconditionFailed")(w, r, server)
		return
	}
	body, _ := io.ReadAll(r.Body)
	r.Body = io.NopCloser(bytes.NewReader(body))
	s.Ignoring("If-Match")(w, r, server)
}
