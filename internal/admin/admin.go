// Package admin is what an operator does to collections. Each operation spans some of Kafka, the store and
// the workers, connects only to those, and returns once its effect is being served.
package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/config"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/objectstore"
	"github.com/cairn-search/cairn/stream"
)

// Config says how to reach a deployment.
type Config struct {
	Kafka config.Kafka
	NATS  config.NATS
	Store config.Store
	// Memory bounds the operations that read a collection's rows, and Cache takes their files. Without a Dir it is temporary.
	Memory config.Memory
	Cache  config.Cache
	// Patience is how long to wait for workers that make no progress. The default is a minute.
	Patience time.Duration
	Logger   *slog.Logger
	// Warn is told what went wrong without failing the operation. By default that is logged.
	Warn func(message string)
}

// Admin runs operations against one deployment. It is safe for concurrent use.
type Admin struct {
	cfg    Config
	store  func() (objectstore.Store, error)
	kafka  func() (*stream.Client, error)
	nats   func() (*nats.Conn, error)
	client func() (*client.Client, error)

	mu      sync.Mutex
	closers []func()
}

// New returns an Admin that connects to each server when it first needs it.
func New(cfg Config) *Admin {
	cfg.Patience = cmp.Or(cfg.Patience, time.Minute)
	cfg.Logger = cmp.Or(cfg.Logger, slog.Default())
	if cfg.Warn == nil {
		cfg.Warn = func(message string) { cfg.Logger.Warn(message) }
	}
	a := &Admin{cfg: cfg, store: sync.OnceValues(cfg.Store.Open)}
	a.kafka, a.nats, a.client = sync.OnceValues(a.openKafka), sync.OnceValues(a.dialNATS), sync.OnceValues(a.newClient)
	return a
}

// Close ends the connections.
func (a *Admin) Close() {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, closer := range slices.Backward(a.closers) {
		closer()
	}
	a.closers = nil
}

func (a *Admin) onClose(f func()) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.closers = append(a.closers, f)
}

func (a *Admin) warn(format string, args ...any) { a.cfg.Warn(fmt.Sprintf(format, args...)) }

func (a *Admin) openKafka() (*stream.Client, error) {
	kafka, err := a.cfg.Kafka.Open(a.cfg.Logger)
	if err == nil {
		a.onClose(func() { _ = kafka.Close() })
	}
	return kafka, err
}

func (a *Admin) dialNATS() (*nats.Conn, error) {
	conn, err := a.cfg.NATS.Dial("cairn", nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) {
		a.warn("NATS reports: %v", err)
	}))
	switch {
	case config.Unreachable(err):
		return nil, fmt.Errorf("cannot reach NATS at %s: start 'cairn dev' and source its env file, or set --nats or CAIRN_NATS", a.cfg.NATS.URL)
	case errors.Is(err, nats.ErrAuthorization):
		return nil, fmt.Errorf("%w: check --nats-creds, --nats-token or --nats-user", err)
	case err != nil:
		return nil, err
	}
	a.onClose(conn.Close)
	return conn, nil
}

// Client returns a client for reads and writes, which Close closes.
func (a *Admin) Client() (*client.Client, error) { return a.client() }

func (a *Admin) newClient() (*client.Client, error) {
	conn, err := a.nats()
	if err != nil {
		return nil, err
	}
	cfg := client.Config{Conn: conn, Timeout: a.cfg.Patience}
	if cfg.Kafka, err = a.cfg.Kafka.Config(a.cfg.Logger); err != nil {
		return nil, err
	}
	if a.hasStore() {
		cfg.Settings = func(ctx context.Context, name string) (client.Settings, error) {
			settings, _, err := a.settings(ctx, name)
			return settings, err
		}
	}
	c, err := client.New(cfg)
	if err == nil {
		a.onClose(c.Close)
	}
	return c, err
}

// hasStore is false for a user who has only what a client needs: Kafka and NATS.
func (a *Admin) hasStore() bool { return a.cfg.Store.Location != "" }

func (a *Admin) open(ctx context.Context, name string) (*collection.Collection, error) {
	store, err := a.store()
	if err != nil {
		return nil, err
	}
	c, err := collection.Open(ctx, store, name)
	if errors.Is(err, collection.ErrNotFound) {
		return nil, fmt.Errorf("%w in %s: 'cairn status' lists those that do, and 'cairn create %s --dim N' makes it",
			err, a.cfg.Store.Location, name)
	}
	return c, a.storeError(err)
}

func (a *Admin) storeError(err error) error {
	if config.Unreachable(err) {
		return fmt.Errorf("cannot reach the store: %w: check --s3-endpoint or CAIRN_S3_ENDPOINT", err)
	}
	return err
}

// probe refuses a store that would let two writers overwrite each other.
func (a *Admin) probe(ctx context.Context) (objectstore.Store, error) {
	store, err := a.store()
	if err != nil {
		return nil, err
	}
	return store, a.storeError(objectstore.Probe(ctx, store))
}

func (a *Admin) openForWriting(ctx context.Context, name string) (*collection.Collection, error) {
	c, err := a.open(ctx, name)
	if err == nil {
		_, err = a.probe(ctx)
	}
	return c, err
}

// List returns the collections, in order of name. With an error, it has those that could be read.
func (a *Admin) List(ctx context.Context) ([]protocol.Collection, error) {
	return a.list(ctx, "", math.MaxInt)
}

// list is List for the first few whose names come after one.
func (a *Admin) list(ctx context.Context, after string, limit int) ([]protocol.Collection, error) {
	store, err := a.store()
	if err != nil {
		return nil, err
	}
	names, err := collection.Names(ctx, store)
	list, unread := []protocol.Collection{}, a.storeError(err)
	for _, name := range names {
		if name <= after || len(list) == limit || ctx.Err() != nil {
			continue
		}
		if c, err := collection.Open(ctx, store, name); err == nil {
			list = append(list, summary(c.Catalog()))
		} else if !errors.Is(err, collection.ErrNotFound) { // that one was dropped
			unread = errors.Join(unread, a.storeError(err))
		}
	}
	return list, cmp.Or(unread, ctx.Err())
}

// Catalog returns a collection's settings and versions.
func (a *Admin) Catalog(ctx context.Context, name string) (*collection.Catalog, error) {
	c, err := a.open(ctx, name)
	if err != nil {
		return nil, err
	}
	return c.Catalog(), nil
}

// settings returns a collection's settings. Without a store they are a query worker's, and the collection is nil.
func (a *Admin) settings(ctx context.Context, name string) (client.Settings, *collection.Collection, error) {
	if a.hasStore() {
		c, err := a.open(ctx, name)
		if err != nil {
			return client.Settings{}, nil, err
		}
		return c.Catalog().ForWriters(), c, nil
	}
	cairn, err := a.client()
	if err != nil {
		return client.Settings{}, nil, err
	}
	status, err := cairn.Status(ctx, name, client.Receipt{})
	if err != nil {
		return client.Settings{}, nil, err
	}
	return status.Settings, nil, nil
}
