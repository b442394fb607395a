package main

import (
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"regexp"
	"sync"
)

// requestKind is what a request to the store does, and whom it is about.
type requestKind struct {
	// Method is the HTTP one, or LIST.
	Method string `json:"method"`
	// About is active or idle if the key or the listed prefix names such a collection, and otherwise none.
	About string `json:"about"`
}

var collectionInKey = regexp.MustCompile(`/(` + activeGroup + `|` + idleGroup + `)-\d`)

func kindOf(r *http.Request) requestKind {
	kind, query := requestKind{Method: r.Method, About: "none"}, r.URL.Query()
	if query.Has("list-type") || query.Has("prefix") {
		kind.Method = "LIST"
	}
	if match := collectionInKey.FindStringSubmatch(r.URL.Path + "/" + query.Get("prefix")); match != nil {
		kind.About = match[1]
	}
	return kind
}

// countingProxy stands between one worker and the S3 server, on loopback.
type countingProxy struct {
	*httptest.Server
	mu     sync.Mutex
	counts map[requestKind]int
}

func newCountingProxy(upstream string) *countingProxy {
	// More than a worker has in flight, so that the proxy does not use up the machine's ports.
	const connections = 1024
	forward := &httputil.ReverseProxy{
		// This keeps the Host header, which is signed.
		Rewrite:   func(r *httputil.ProxyRequest) { r.Out.URL.Scheme, r.Out.URL.Host = "http", upstream },
		Transport: &http.Transport{DisableCompression: true, MaxIdleConnsPerHost: connections},
		// It would log each request that a worker gives up. Real failures reach the worker's log.
		ErrorLog: slog.NewLogLogger(slog.DiscardHandler, slog.LevelError),
	}
	p := &countingProxy{counts: map[requestKind]int{}}
	p.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		kind := kindOf(r)
		p.mu.Lock()
		p.counts[kind]++
		p.mu.Unlock()
		forward.ServeHTTP(w, r)
	}))
	return p
}

// take returns the counts since it was last called.
func (p *countingProxy) take() map[requestKind]int {
	p.mu.Lock()
	defer p.mu.Unlock()
	counts := maps.Clone(p.counts)
	clear(p.counts)
	return counts
}
