package stream

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/segmentio/kafka-go"
	"github.com/segmentio/kafka-go/sasl"
)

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
	message := "n,," + bearerSeparator + "auth=Bearer " + t.value + bearerSeparator + b.extensions + bearerSeparator
	return &bearerSession{bearer: b, token: t}, []byte(message), nil
}

// bearerSession is one sign-in.
type bearerSession struct {
	*bearer
	token     *token
	objection string
}

// Next takes an empty reply for consent. Any other is an objection, which the client must
// acknowledge before the broker sends its error code.
func (s *bearerSession) Next(_ context.Context, reply []byte) (done bool, message []byte, err error) {
	switch {
	case s.objection != "":
		return false, nil, s.refused(int16(kafka.SASLAuthenticationFailed), s.objection)
	case len(reply) > 0:
		s.objection = string(reply)
		return false, []byte(bearerSeparator), nil
	}
	s.token.accepted.Store(true)
	return true, nil, nil
}

// tokenLike matches what may be a piece of a token or a signature in a broker's message.
var tokenLike = regexp.MustCompile(`[\w.~+/=%-]{64,}`)

// refused returns the error for a broker's refusal of the token. One that used to be accepted has
// probably been revoked, or outlived its signing key, so a new one is worth a try.
func (s *bearerSession) refused(code int16, reason string) error {
	s.tokens.discard(s.token)
	reason = tokenLike.ReplaceAllString(strings.ReplaceAll(reason, s.token.value, "***"), "***")
	if s.token.accepted.Load() {
		return passing{fmt.Errorf("the broker no longer accepts the token: %s", reason)}
	}
	return refused(code, "the broker refused the token: "+reason+"; "+s.advice)
}

// passing is a failure to sign in that may be over by the next try. It counts as ErrUnreachable
// without that error's text, which would blame the broker.
type passing struct{ error }

func (passing) Is(target error) bool { return errors.Is(ErrUnreachable, target) }
