//go:build chaos

package chaos

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"path"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// A reply is the store's answer to one request. Nil breaks the connection.
type reply struct {
	status int
	header http.Header
	body   []byte
	cut    bool // break the connection halfway through the body
}

// A rule decides what happens to a request. Calling send passes it to the store.
type rule func(r *http.Request, send func() *reply) *reply

// proxy stands between one worker and S3.
type proxy struct {
	*httptest.Server
	upstream  string
	transport http.Transport
	cleanup   *cleanup
	rule      atomic.Pointer[rule]
}

func newProxy(upstream string, c *cleanup) *proxy {
	p := &proxy{upstream: upstream, cleanup: c}
	p.transport.DisableCompression = true
	p.Server = httptest.NewServer(p)
	return p
}

// apply puts a rule in force until the returned function is called.
func (p *proxy) apply(r rule) (lift func()) {
	p.rule.Store(&r)
	return func() { p.rule.Store(nil) }
}

func (p *proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		panic(http.ErrAbortHandler)
	}
	send := func() *reply { return p.send(r, body) }
	var answer *reply
	if rule := p.rule.Load(); rule != nil {
		answer = (*rule)(r, send)
	} else {
		answer = send()
	}
	if answer == nil {
		panic(http.ErrAbortHandler)
	}
	maps.Copy(w.Header(), answer.header)
	w.WriteHeader(answer.status)
	if answer.cut {
		w.Write(answer.body[:len(answer.body)/2])
		http.NewResponseController(w).Flush()
		panic(http.ErrAbortHandler)
	}
	w.Write(answer.body)
}

// send goes on even if the worker has given up or died, as a request in the network does.
func (p *proxy) send(r *http.Request, body []byte) *reply {
	out := r.Clone(context.Background()) // keeps Host, which is signed
	out.RequestURI, out.URL.Scheme, out.URL.Host, out.Body = "", "http", p.upstream, http.NoBody
	if len(body) > 0 {
		out.Body = io.NopCloser(bytes.NewReader(body))
	}
	res, err := p.transport.RoundTrip(out)
	if err != nil {
		return nil
	}
	defer res.Body.Close()
	data, err := io.ReadAll(res.Body)
	if err != nil {
		return nil
	}
	if res.StatusCode < 300 {
		p.cleanup.observe(r)
	}
	return &reply{status: res.StatusCode, header: res.Header, body: data}
}

func storeError(status int, code string) *reply {
	return &reply{status: status, body: fmt.Appendf(nil, "<Error><Code>%s</Code><Message>injected</Message></Error>", code)}
}

// cleanup watches the busy collection's segments come and go, so that a pause can
// last until the others have really taken over, built and cleaned up.
type cleanup struct {
	mu        sync.Mutex
	written   map[string]time.Time // by key
	removed   map[string]time.Time // by partition: when the newest deleted segment was written
	recreated int                  // segments that a late writer put back after they were deleted
	deleted   map[string]bool
}

func newCleanup() *cleanup {
	return &cleanup{written: map[string]time.Time{}, removed: map[string]time.Time{}, deleted: map[string]bool{}}
}

func (c *cleanup) observe(r *http.Request) {
	key := r.URL.Path
	if !strings.HasSuffix(key, ".segment") || !strings.Contains(key, "/data/"+name+"/") {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case r.Method == http.MethodPut && c.deleted[key]:
		c.recreated++
	case r.Method == http.MethodPut:
		c.written[key] = time.Now()
	case r.Method == http.MethodDelete:
		c.deleted[key] = true
		if partition := path.Dir(key); c.written[key].After(c.removed[partition]) {
			c.removed[partition] = c.written[key]
		}
	}
}

// passed reports whether every partition has had a segment written since t, and deleted again.
func (c *cleanup) passed(t time.Time) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	n := 0
	for _, written := range c.removed {
		if written.After(t) {
			n++
		}
	}
	return n == partitions
}

func (c *cleanup) putBack() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.recreated
}
