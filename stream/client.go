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

	"github.com/cairn-search/cairn/internal/retry"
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
	metadata *metadataCache
	brokers  *brokerList
	// watchPatience is patience, except in tests.
	watchPatience time.Duration

	mu        sync.Mutex
	slots     map[queueKey]chan struct{}
	closed    bool
	idle      map[string][]*conn // by address
	producers []*producer        // those not in use
}

// New checks cfg and returns a client. It connects on first use.
func New(cfg Config) (*Client, error) {
	c := &Client{watchPatience: patience, tls: cfg.TLS, log: cfg.Logger, idle: map[string][]*conn{}, slots: map[queueKey]chan struct{}{}}
	c.life, c.end = context.WithCancel(context.Background())
	c.reading, c.watching, c.metadata = newPoller(c, readTiming), newPoller(c, watchTiming), newMetadataCache(c)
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
	c.brokers = newBrokerList(c.seeds)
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
	return c.retry(ctx, retry.Quick.First, func() error {
		_, err := c.lookUp(ctx)
		return err
	})
}

// patience is how long a call rides out failures.
const patience = 30 * time.Second

// retry runs try until it succeeds, fails for good, or has failed for limit.
func (c *Client) retry(ctx context.Context, limit time.Duration, try func() error) error {
	return retry.Quick.Do(ctx, retry.For(limit, func(err error) bool { return transient(err) && c.reached.Load() }), try)
}

// Config says how to reach a Kafka cluster.
type Config struct {
	// Brokers are addresses to start from, as host:port. The port defaults to 9092.
	Brokers []string
	// TLS turns encryption on, unless it is nil.
	TLS *tls.Config
	// Mechanism is "plain", "scram-sha-256", "scram-sha-512", "oauthbearer" or
	// "aws-msk-iam", in either case, or empty for no SASL.
	Mechanism string
	// User and Password are for plain and SCRAM.
	User, Password string
	// OAuth is for oauthbearer.
	OAuth OAuth
	// AWS is for aws-msk-iam, which also needs TLS.
	AWS AWS
	// Logger hears about group membership and weakened guarantees. The default is slog.Default().
	Logger *slog.Logger
}

// OAuth says how to get tokens with OAuth's client credentials grant.
type OAuth struct {
	// URL is the token endpoint.
	URL                    string
	ClientID, ClientSecret string
	// Scope is optional. Several are separated by spaces.
	Scope string
	// Extensions go to the broker with each token, as Confluent Cloud's
	// logicalCluster and identityPoolId must.
	Extensions map[string]string
	// TLS replaces the default HTTPS settings, to trust a private CA, say.
	TLS *tls.Config
}

// AWS says how to sign in to Amazon MSK with IAM.
type AWS struct {
	// Region defaults to the one in a broker's name, then $AWS_REGION, then
	// $AWS_DEFAULT_REGION.
	Region string
	// The keys default to $AWS_ACCESS_KEY_ID, $AWS_SECRET_ACCESS_KEY and
	// $AWS_SESSION_TOKEN.
	AccessKey, SecretKey, SessionToken string
	// InstanceRole takes credentials from the machine's or pod's role instead
	// of keys. Without it no metadata service is ever contacted.
	InstanceRole bool
}
