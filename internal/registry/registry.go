// Package registry reads Avro, Protobuf and JSON Schema through a schema registry. It turns each into JSON with a schema in
// Kafka Connect's terms, so that rows, keys and change events are understood in one way, whatever their format.
package registry

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/go-json-experiment/json/jsontext"
	"github.com/twmb/franz-go/pkg/sr"

	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/files/connect"
	"github.com/cairn-search/cairn/internal/files/jsonfile"
	"github.com/cairn-search/cairn/internal/message"
	"github.com/cairn-search/cairn/stream"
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
	// A replica of the registry may lag, so a schema is missing only if it still is this long after it was first used.
	missingAfter = 5 * time.Second
	// maxReferences bounds the schemas that one may draw on.
	maxReferences = 1000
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
	// These are set if the registry does not have the schema.
	firstAsked, lastAsked time.Time
}

// format reads the payloads of one schema. Only Protobuf has indexes, which choose one of the schema's messages.
type format func(indexes []int, payload []byte) ([]byte, *connect.Schema, error)

// New returns a client. It contacts nothing.
func New(cfg Config) (*Registry, error) {
	transport := http.DefaultTransport.(*http.Transport).Clone()
	transport.TLSClientConfig = cfg.TLS
	opts := []sr.ClientOpt{sr.URLs(cfg.URLs...), sr.UserAgent("cairn"), sr.HTTPClient(&http.Client{Transport: transport, Timeout: requestTimeout})}
	if cfg.User != "" {
		opts = append(opts, sr.BasicAuth(cfg.User, cfg.Password))
	} else if cfg.Token != "" {
		opts = append(opts, sr.BearerToken(cfg.Token))
	}
	client, err := sr.NewClient(opts...)
	return &Registry{client: client, schemas: map[ref]*entry{}}, err
}

// Reader opens the messages of one topic.
type Reader struct {
	Registry *Registry
	Topic    string
	// Wait, if set, is given each request to run, so that it can let go of what others need meanwhile.
	Wait func(request func())
}

// Open returns a message with its key and value as JSON, if they are in a registry's format. What is wrong with the message is
// in their Err. The error is for a registry that does not answer, and says nothing about the message.
func (r Reader) Open(ctx context.Context, m *stream.Message) (opened message.Message, err error) {
	opened.Header = m.Header
	if opened.Key, err = r.open(ctx, m, m.Key, "key"); err == nil {
		opened.Value, err = r.open(ctx, m, m.Value, "value")
	}
	return opened, err
}

func (r Reader) open(ctx context.Context, m *stream.Message, data []byte, part string) (message.Payload, error) {
	plain, payload, rest := message.Payload{Bytes: data}, data, []byte(nil)
	var header sr.ConfluentHeader
	var schema ref
	var err error
	inHeader := m.Header("__" + part + "_schema_id")
	if id, framed := jsonfile.Frame(data); inHeader == nil {
		schema.id, payload, rest = int(id), framed, framed
	} else if schema.id, schema.guid, rest, err = header.DecodeIDOrGUID(inHeader); err != nil && data != nil {
		return message.Payload{Bytes: data, Err: fmt.Errorf("the header with its schema's id is malformed: %w", err)}, nil
	}
	if data == nil || schema == (ref{}) {
		return plain, nil
	}
	if r.Registry == nil {
		if inHeader != nil && !jsontext.Value(data).IsValid() {
			plain.Err = fmt.Errorf("it %w", jsonfile.NoRegistry(schema))
		}
		return plain, nil
	}
	// Java's Long has the zero of a frame too, and after it what may be any schema's id.
	mayBeLong := part == "key" && inHeader == nil && len(data) == 8
	e, err := r.lookUp(ctx, schema, m.Time, mayBeLong)
	if err != nil {
		return plain, fmt.Errorf("schema %v: %w", schema, err)
	}
	if mayBeLong && !slices.ContainsFunc(e.subjects, r.mayHaveKeysOf) {
		return plain, nil
	}
	opened := message.Payload{Bytes: data, Err: e.err}
	var indexes []int
	if e.hasIndexes {
		if indexes, rest, opened.Err = header.DecodeIndex(rest, fields.MaxNesting); inHeader == nil {
			payload = rest
		}
	}
	if opened.Err == nil {
		opened.Bytes, opened.Schema, opened.Err = e.format(indexes, payload)
	}
	if opened.Err != nil {
		opened.Bytes, opened.Err = data, fmt.Errorf("it cannot be read by schema %v: %w", schema, opened.Err)
	}
	return opened, nil
}

// mayHaveKeysOf is false for a subject that is named after other keys or values than this topic's keys.
func (r Reader) mayHaveKeysOf(subject string) bool {
	return strings.HasSuffix(subject, r.Topic+"-key") || !strings.HasSuffix(subject, "-key") && !strings.HasSuffix(subject, "-value")
}

var errNotYet = errors.New("the schema registry does not have it yet")

// lookUp returns what is known of a schema, which a message from some time has used, and asks the registry if it must.
func (r Reader) lookUp(ctx context.Context, schema ref, used time.Time, withSubjects bool) (e *entry, err error) {
	r.Registry.mu.Lock()
	known := r.Registry.schemas[schema]
	r.Registry.mu.Unlock()
	settled := func(e *entry) bool {
		return e.lastAsked.IsZero() || withSubjects || e.lastAsked.Sub(used) > missingAfter || e.lastAsked.Sub(e.firstAsked) > missingAfter
	}
	if known != nil && settled(known) && (known.lastAsked.IsZero() || time.Since(known.lastAsked) < time.Second) && (known.subjects != nil || !withSubjects) {
		return known, nil
	}
	request := func() { e, err = r.Registry.fetch(ctx, schema, withSubjects) }
	if r.Wait != nil {
		r.Wait(request)
	} else {
		request()
	}
	if err != nil {
		return nil, err
	}
	if known != nil && !e.firstAsked.IsZero() && time.Since(known.lastAsked) < 2*missingAfter {
		e.firstAsked = known.firstAsked
	}
	r.Registry.mu.Lock()
	defer r.Registry.mu.Unlock()
	if len(r.Registry.schemas) == maxSchemas {
		clear(r.Registry.schemas)
	}
	if r.Registry.schemas[schema] = e; !settled(e) {
		return nil, errNotYet
	}
	return e, nil
}
