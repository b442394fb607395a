// Package client writes rows to Cairn through Kafka, and searches them over NATS.
//
// A write returns a [Receipt]. Give it to a search as [Query.After] and the reply reflects that write.
package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/stream"
)

// Config says how to reach Cairn.
type Config struct {
	// NATS is the server's URL, or several with commas between. The default is [nats.DefaultURL].
	NATS string
	// NATSOptions sets up TLS and credentials: [nats.RootCAs], [nats.UserCredentials], [nats.Token].
	NATSOptions []nats.Option
	// Conn, if set, is used in place of NATS and NATSOptions. Close leaves it open.
	Conn *nats.Conn
	// Kafka has the brokers, TLS and SASL settings. Only writes need it, and only they connect.
	Kafka stream.Config
	// Settings, if set, tells writes about a collection. By default they ask a query worker.
	// It names no incarnation, so the receipts are then plain offsets.
	Settings func(ctx context.Context, collection string) (Settings, error)
	// Timeout bounds each NATS request, with its retries, when the context has no deadline.
	// The default is 30 seconds.
	Timeout time.Duration
}

// Client is a connection to Cairn. It is safe for concurrent use.
type Client struct {
	cfg    Config
	nc     *nats.Conn
	caller *protocol.Caller

	mu      sync.Mutex
	closed  bool
	kafka   *stream.Client
	targets map[string]target
}

// New connects to NATS.
func New(cfg Config) (*Client, error) {
	cfg.Timeout = cmp.Or(cfg.Timeout, 30*time.Second)
	c := &Client{cfg: cfg, nc: cfg.Conn, targets: map[string]target{}}
	var err error
	if c.nc == nil {
		options := append(protocol.FailOver(), nats.Name("cairn-client"))
		if c.nc, err = nats.Connect(cmp.Or(cfg.NATS, nats.DefaultURL), append(options, cfg.NATSOptions...)...); err != nil {
			return nil, fmt.Errorf("connecting to NATS: %w", withoutURL(err))
		}
	}
	if c.caller, err = protocol.NewCaller(c.nc); err != nil {
		c.closeNATS()
		return nil, err
	}
	return c, nil
}

// withoutURL drops the text of a malformed URL, which may hold a password.
func withoutURL(err error) error {
	if bad := (*url.Error)(nil); errors.As(err, &bad) {
		return errors.New("the URL is malformed")
	}
	return err
}

// Close ends the client's connections.
func (c *Client) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return
	}
	c.closed = true
	c.caller.Close()
	c.closeNATS()
	if c.kafka != nil {
		c.kafka.Close()
	}
}

func (c *Client) isClosed() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.closed || c.nc.IsClosed()
}

func (c *Client) closeNATS() {
	if c.cfg.Conn == nil {
		c.nc.Close()
	}
}
