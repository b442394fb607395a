// Package stream is Cairn's view of Kafka: it manages topics, produces to
// chosen partitions, shares partitions out among workers, and reads what is
// committed in them.
//
// It stands on kafka-go's protocol messages, SASL mechanisms and codecs, and on
// franz-go's messages where those lack leader epochs and topic ids. It does
// not use kafka-go's Reader, which delivers aborted records and skips
// trimmed ones in silence, nor its Writer, whose retries can write twice, nor
// its ConsumerGroup, which can re-create a deleted topic.
package stream

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/segmentio/kafka-go/sasl"

	"github.com/cairn-search/cairn/internal/pause"
)

// Client talks to one cluster. It is safe for concurrent use.
//
// Its methods ride out a broker's failure by retrying for 30 seconds. Until
// a first connection has been made they fail at once, so that a wrong address
// is reported quickly.
type Client struct {
	seeds []string
	tls   *tls.Config
	sasl  sasl.Mechanism
	log   *slog.Logger

	reached atomic.Bool // some broker has answered
	// life is for the requests that outlast their caller. Close ends it.
	life context.Context
	end  context.CancelFunc

	reading  *poller // for the Readers that have caught up
	watching *poller // for the calls of Watch
	survey   *survey
	brokers  *roster
	// watchPatience is patience, except in tests.
	watchPatience time.Duration

	mu        sync.Mutex
	turns     map[turnKey]chan struct{}
	closed    bool
	idle      map[string][]*conn // by address
	producers []*producer        // those not in use
}

// New checks cfg and returns a client. It connects on first use.
func New(cfg Config) (*Client, error) {
	c := &Client{watchPatience: patience, tls: cfg.TLS, log: cfg.Logger, idle: map[string][]*conn{}, turns: map[turnKey]chan struct{}{}}
	c.life, c.end = context.WithCancel(context.Background())
	c.reading, c.watching, c.survey = newPoller(c, readingPace), newPoller(c, watchingPace), newSurvey(c)
	if c.log == nil {
		c.log = slog.Default()
	}
	for _, broker := range cfg.Brokers {
		broker = strings.TrimSpace(broker)
		if broker == "" {
			continue
		}
		addr, err := brokerAddress(broker)
		if err != nil {
			return nil, err
		}
		c.seeds = append(c.seeds, addr)
	}
	if len(c.seeds) == 0 {
		return nil, errors.New("no Kafka broker is given")
	}
	c.brokers = newRoster(c.seeds)
	var err error
	if c.sasl, err = mechanism(cfg); err != nil {
		return nil, err
	}
	return c, nil
}

func brokerAddress(s string) (string, error) {
	if strings.ContainsAny(s, "@/") {
		// Not quoted: it may hold a password.
		return "", errors.New("a Kafka broker is given as host:port, with no scheme, user or path")
	}
	host, port, err := net.SplitHostPort(s)
	if err != nil {
		host, port = strings.Trim(s, "[]"), "9092"
	}
	if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 || host == "" {
		return "", fmt.Errorf("the Kafka broker %q is not host:port", s)
	}
	return net.JoinHostPort(host, port), nil
}

// Close releases the client's connections. Calls under way finish the request
// that they are in; cancel their contexts to stop them sooner.
func (c *Client) Close() error {
	c.mu.Lock()
	idle := c.idle
	c.closed, c.idle = true, nil
	c.mu.Unlock()
	c.end()
	for _, conns := range idle {
		closeAll(conns)
	}
	return nil
}

// Ping checks that a broker answers and accepts our credentials. It gives up
// quickly.
func (c *Client) Ping(ctx context.Context) error {
	// A second try gets past a connection that went stale while idle.
	return c.retry(ctx, minBackoff, func() error {
		_, err := c.lookUp(ctx)
		return err
	})
}

const (
	patience   = 30 * time.Second
	minBackoff = 20 * time.Millisecond
	maxBackoff = time.Second
)

// retry runs try until it succeeds, fails for good, or has failed for limit. The time runs from the first
// failure, so that one slow attempt cannot use it up.
func (c *Client) retry(ctx context.Context, limit time.Duration, try func() error) error {
	var deadline time.Time
	for backoff := minBackoff; ; backoff = min(2*backoff, maxBackoff) {
		err := try()
		if deadline.IsZero() {
			deadline = time.Now().Add(limit)
		}
		if err == nil || !transient(err) || !c.reached.Load() || time.Now().After(deadline) {
			return err
		}
		if !pause.For(ctx, backoff) {
			return fmt.Errorf("%w (%w)", err, ctx.Err())
		}
	}
}
