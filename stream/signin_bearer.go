package stream

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"regexp"
	"strings"
	"sync/atomic"
	"time"

	"github.com/segmentio/kafka-go"
	"github.com/segmentio/kafka-go/sasl"
	"golang.org/x/oauth2"
	"golang.org/x/sync/singleflight"
)

const (
	// renewalShare is how much of a token's life passes before it is renewed. The rest is for
	// riding out a token server that is down.
	renewalShare = 0.75
	// renewalTimeout bounds one renewal, which goes on when its caller has given up.
	renewalTimeout = 10 * time.Second
	// renewalWait is how long a renewal may hold up callers whose old token still works.
	renewalWait = time.Second
	// renewalPause is the least time between fetches, so that many connections' retries do not flood the token server.
	renewalPause = time.Second
	// deadlineShare is how much of its time a caller waits for a token. It stops early so that its
	// error blames the token's source, and not a silent broker.
	deadlineShare = 0.9
)

type token struct {
	*oauth2.Token
	due      time.Time   // for renewal
	accepted atomic.Bool // by some broker
	overdue  atomic.Bool // renewing it has failed or been slow, so callers do not wait for that again
}

func (t *token) usable() bool { return t != nil && time.Now().Before(t.Expiry) }
func (t *token) fresh() bool  { return t != nil && time.Now().Before(t.due) }

// tokenCache shares one token among a client's connections. It renews it when a connection needs
// it, so an idle client asks for none. oauth2.ReuseTokenSource would not do: it fails as soon as a
// renewal does, though the old token still works, and its callers cannot stop waiting.
type tokenCache struct {
	source string // for errors, such as "the token server at ..."
	fetch  func(context.Context) (*oauth2.Token, error)
	log    *slog.Logger

	current   atomic.Pointer[token]
	renewals  singleflight.Group
	lastFetch time.Time // only renew touches it
}

// get returns a token that has not expired.
func (c *tokenCache) get(ctx context.Context) (*token, error) {
	old, wait := c.current.Load(), renewalTimeout
	switch {
	case old.fresh():
		return old, nil
	case old.usable() && old.overdue.Load():
		wait = 0
	case old.usable():
		wait = renewalWait
	}
	if deadline, ok := ctx.Deadline(); ok {
		wait = min(wait, share(time.Until(deadline), deadlineShare))
	}
	var err error = temporary{fmt.Errorf("%s gave no token in time", c.source)}
	select {
	case renewed := <-c.renewals.DoChan("", c.renew):
		err = cmp.Or(renewed.Err, err)
	case <-time.After(wait):
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	t := c.current.Load()
	if !t.usable() {
		return nil, err
	}
	if t == old && !t.overdue.Swap(true) {
		cmp.Or(c.log, slog.Default()).Warn("cannot renew the Kafka token; using the old one until it expires", "expires", t.Expiry, "error", err)
	}
	return t, nil
}

func (c *tokenCache) renew() (any, error) {
	if c.current.Load().fresh() {
		return nil, nil // another renewal ended just before this one began
	}
	time.Sleep(time.Until(c.lastFetch.Add(renewalPause)))
	c.lastFetch = time.Now()
	ctx, cancel := context.WithTimeout(context.Background(), renewalTimeout)
	defer cancel()
	t, err := c.fetch(ctx)
	if err == nil {
		c.current.Store(&token{Token: t, due: time.Now().Add(share(time.Until(t.Expiry), renewalShare))})
	}
	return nil, err
}

// bearer is SASL OAUTHBEARER (RFC 7628). OAuth and MSK's IAM differ only in where its tokens come from.
type bearer struct {
	tokens     *tokenCache
	extensions string // each as key=value and a separator
	advice     string // for when a broker refuses a token
}

const bearerSeparator = "\x01"

func (*bearer) Name() string { return "OAUTHBEARER" }

func (b *bearer) Start(ctx context.Context) (sasl.StateMachine, []byte, error) {
	t, err := b.tokens.get(ctx)
	if err != nil {
		return nil, nil, err
	}
	message := "n,," + bearerSeparator + "auth=Bearer " + t.AccessToken + bearerSeparator + b.extensions + bearerSeparator
	return &bearerSession{bearer: b, token: t}, []byte(message), nil
}

// bearerSession is one sign-in.
type bearerSession struct {
	*bearer
	token     *token
	challenge string
}

// Next takes an empty reply for success. Any other is an error challenge, which the client must
// acknowledge before the broker sends its error code.
func (s *bearerSession) Next(_ context.Context, reply []byte) (done bool, message []byte, err error) {
	switch {
	case s.challenge != "":
		return false, nil, s.refused(int16(kafka.SASLAuthenticationFailed), s.challenge)
	case len(reply) > 0:
		s.challenge = string(reply)
		return false, []byte(bearerSeparator), nil
	}
	s.token.accepted.Store(true)
	return true, nil, nil
}

// tokenLike matches what may be a piece of a token or a signature in a broker's message.
var tokenLike = regexp.MustCompile(`[\w.~+/=%-]{64,}`)

// refused discards a token that a broker has refused, and returns the error. One that used to be accepted has
// probably been revoked, or outlived its signing key, so a new one is worth a try.
func (s *bearerSession) refused(code int16, reason string) error {
	s.tokens.current.CompareAndSwap(s.token, nil)
	reason = tokenLike.ReplaceAllString(strings.ReplaceAll(reason, s.token.AccessToken, "***"), "***")
	if s.token.accepted.Load() {
		return temporary{fmt.Errorf("the broker no longer accepts the token: %s", reason)}
	}
	return refused(code, "the broker refused the token: "+reason+"; "+s.advice)
}

// temporary is a failure to sign in that may be over by the next try. It counts as ErrUnreachable
// without that error's text, which would blame the broker.
type temporary struct{ error }

func (temporary) Is(target error) bool { return errors.Is(ErrUnreachable, target) }
