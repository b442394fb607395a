// Package registry reads Avro, Protobuf and JSON Schema through a schema registry. It turns each into JSON with a schema in
// Kafka Connect's terms, so that rows, keys and change events are understood in one way, whatever their format.
package registry

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/sr"

	"github.com/cairn-search/cairn/internal/message"
)

// Config says how to reach a registry that speaks Confluent's protocol.
type Config struct {
	URLs           []string
	User, Password string
	Token          string
	TLS            *tls.Config
}

const (
	requestTimeout = 10 * time.Second
	// maxSchemas bounds the cache, which stray bytes that look like ids also fill.
	maxSchemas = 10_000
	// askAgainAfter is how long the lack of a schema is remembered. A schema that is found never changes.
	askAgainAfter = time.Second
)

// Registry is a client with a cache. It is safe for concurrent use, and a nil one knows no schema.
type Registry struct {
	client *sr.Client

	mu      sync.Mutex
	schemas map[ref]*entry
}

// ref names a schema by one or the other.
type ref struct {
	id   int
	guid string
}

func (r ref) String() string { return cmp.Or(r.guid, strconv.Itoa(r.id)) }

// entry is what the registry has said about a schema.
type entry struct {
	format     format
	hasIndexes bool
	err        error    // why there is no format
	subjects   []string // nil until they are needed
	asked      time.Time
}

// format reads the payloads of one schema. Only Protobuf has indexes, which choose one of the schema's messages.
type format func(indexes []int, payload []byte) (message.Payload, error)

// New returns a client. It contacts nothing.
func New(cfg Config) (_ *Registry, err error) {
	r := &Registry{schemas: map[ref]*entry{}}
	transport := http.DefaultTransport.(*http.Transport).Clone()
	transport.TLSClientConfig = cfg.TLS
	opts := []sr.ClientOpt{sr.URLs(cfg.URLs...), sr.UserAgent("cairn"), sr.HTTPClient(&http.Client{Transport: transport, Timeout: requestTimeout})}
	if cfg.User != "" {
		opts = append(opts, sr.BasicAuth(cfg.User, cfg.Password))
	} else if cfg.Token != "" {
		opts = append(opts, sr.BearerToken(cfg.Token))
	}
	r.client, err = sr.NewClient(opts...)
	return r, err
}

var noRegistry = &entry{err: errors.New("it is for Avro or Protobuf, and no --schema-registry is set")}

// lookUp returns what is known of a schema, and asks the registry if it must. It gives the request to wait, if that is set.
func (r *Registry) lookUp(ctx context.Context, schema ref, withSubjects bool, wait func(func())) (*entry, error) {
	if r == nil {
		return noRegistry, nil
	}
	r.mu.Lock()
	known := r.schemas[schema]
	r.mu.Unlock()
	if known != nil && (known.err == nil || time.Since(known.asked) < askAgainAfter) && (known.subjects != nil || !withSubjects) {
		return known, nil
	}
	return r.ask(ctx, schema, withSubjects, wait)
}

func (r *Registry) ask(ctx context.Context, schema ref, withSubjects bool, wait func(func())) (e *entry, err error) {
	if request := func() { e, err = r.fetch(ctx, schema, withSubjects) }; wait != nil {
		wait(request)
	} else {
		request()
	}
	if err != nil {
		return nil, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.schemas) >= maxSchemas {
		clear(r.schemas)
	}
	e.asked, r.schemas[schema] = time.Now(), e
	return e, nil
}
