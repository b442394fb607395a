package stream

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// renewalShare is how much of a token's life passes before it is renewed. The rest is for
	// riding out a token server that is down.
	renewalShare = 0.75
	// renewalTimeout bounds one renewal, which goes on when its caller has given up.
	renewalTimeout = 10 * time.Second
	// renewalWait is how long a renewal may hold up callers whose old token still works.
	renewalWait = time.Second
	// renewalPause follows a failure, so that many connections' retries do not flood the token server.
	renewalPause = time.Second
	// deadlineShare is how much of its time a caller waits for a token. It stops early so that its
	// error blames the token's source, and not a silent broker.
	deadlineShare = 0.9
)

type token struct {
	value    string
	expires  time.Time
	accepted atomic.Bool // by some broker
}

// tokenCache shares one token among a client's connections. It renews it when a connection needs
// it, so an idle client asks for none.
type tokenCache struct {
	source string // for errors, such as "the token server at ..."
	fetch  func(context.Context) (*token, error)
	log    *slog.Logger

	mu       sync.Mutex
	current  *token
	due      time.Time     // no renewal starts before this
	failure  error         // of the last renewal
	renewing chan struct{} // closed when the renewal under way ends; nil if there is none
	started  time.Time     // of that renewal
}

func newTokenCache(source string, fetch func(context.Context) (*token, error), log *slog.Logger) *tokenCache {
	return &tokenCache{source: source, fetch: fetch, log: cmp.Or(log, slog.Default())}
}

// get returns a token that has not expired.
func (c *tokenCache) get(ctx context.Context) (*token, error) {
	renewed, wait := c.renewIfDue()
	if renewed != nil {
		if deadline, ok := ctx.Deadline(); ok {
			wait = min(wait, time.Duration(deadlineShare*float64(time.Until(deadline))))
		}
		select {
		case <-renewed:
		case <-time.After(wait):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.usable():
		return c.current, nil
	case c.renewing == nil && c.failure != nil:
		return nil, c.failure
	}
	return nil, passing{fmt.Errorf("%s gave no token in time", c.source)}
}

func (c *tokenCache) usable() bool { return c.current != nil && time.Now().Before(c.current.expires) }

// renewIfDue returns the renewal that is under way, if any, and how long to wait for it.
func (c *tokenCache) renewIfDue() (renewed <-chan struct{}, wait time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.renewing == nil && !time.Now().Before(c.due) {
		c.renewing, c.started = make(chan struct{}), time.Now()
		go c.renew()
	}
	if c.usable() {
		return c.renewing, time.Until(c.started.Add(renewalWait))
	}
	return c.renewing, renewalTimeout
}

func (c *tokenCache) renew() {
	ctx, cancel := context.WithTimeout(context.Background(), renewalTimeout)
	defer cancel()
	t, err := c.fetch(ctx)

	c.mu.Lock()
	defer c.mu.Unlock()
	if err != nil && c.failure == nil && c.usable() {
		c.log.Warn("cannot renew the Kafka token; using the old one until it expires", "expires", c.current.expires, "error", err)
	}
	close(c.renewing)
	c.renewing, c.failure, c.due = nil, err, time.Now().Add(renewalPause)
	if err == nil {
		c.current = t
		c.due = c.started.Add(time.Duration(renewalShare * float64(t.expires.Sub(c.started))))
	}
}

// discard has t replaced, as a broker refused it. If no broker ever took it, its successor will
// probably fare no better, so that one is fetched only after a pause.
func (c *tokenCache) discard(t *token) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.current != t {
		return
	}
	if t.accepted.Load() {
		c.current, c.due = nil, time.Time{}
		return
	}
	if soon := c.started.Add(renewalPause); soon.Before(c.due) {
		c.due = soon
	}
}
