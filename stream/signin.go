package stream

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/segmentio/kafka-go/protocol/saslauthenticate"
	"github.com/segmentio/kafka-go/protocol/saslhandshake"
	"github.com/segmentio/kafka-go/sasl"
	"github.com/segmentio/kafka-go/sasl/plain"
	"github.com/segmentio/kafka-go/sasl/scram"
)

// sessionShare is how much of a session's lifetime its connection is used for. A broker hangs up on
// a request that arrives later than the whole (KIP-368), though it finishes one that came in time.
// It is more than renewalShare, so that the connection's successor gets a new token.
const sessionShare = 0.85

// mechanism checks cfg's sign-in settings. It returns nil if there are none.
func mechanism(cfg Config) (sasl.Mechanism, error) {
	name := strings.ToLower(cfg.Mechanism)
	var build func(Config) (sasl.Mechanism, error)
	takesPassword := false
	switch name {
	case "":
		build = func(Config) (sasl.Mechanism, error) { return nil, nil }
	case "plain", "scram-sha-256", "scram-sha-512":
		build, takesPassword = passwordMechanism, true
	case "oauthbearer":
		build = oauthMechanism
	case "aws-msk-iam":
		build = mskMechanism
	default:
		return nil, fmt.Errorf("unknown SASL mechanism %q; use plain, scram-sha-256, scram-sha-512, oauthbearer or aws-msk-iam", cfg.Mechanism)
	}
	switch {
	case !takesPassword && cfg.User+cfg.Password != "":
		return nil, errors.New("a Kafka user or password needs a SASL mechanism that takes one: plain, scram-sha-256 or scram-sha-512")
	case name != "oauthbearer" && cfg.OAuth.given():
		return nil, errors.New("Kafka's OAuth settings need the SASL mechanism oauthbearer")
	case name != "aws-msk-iam" && cfg.AWS != (AWS{}):
		return nil, errors.New("Kafka's AWS settings need the SASL mechanism aws-msk-iam")
	}
	return build(cfg)
}

func passwordMechanism(cfg Config) (sasl.Mechanism, error) {
	name := strings.ToLower(cfg.Mechanism)
	if cfg.User == "" || cfg.Password == "" {
		return nil, fmt.Errorf("SASL %s needs a Kafka user and password", name)
	}
	hash, isSCRAM := map[string]scram.Algorithm{"scram-sha-256": scram.SHA256, "scram-sha-512": scram.SHA512}[name]
	if !isSCRAM {
		return plain.Mechanism{Username: cfg.User, Password: cfg.Password}, nil
	}
	m, err := scram.Mechanism(hash, cfg.User, cfg.Password)
	if err != nil {
		// The library's error quotes the password.
		return nil, errors.New("the Kafka user or password holds a character that SCRAM forbids")
	}
	return m, nil
}

// signIn authenticates cn, and sets when it expires.
func signIn(ctx context.Context, cn *conn, mechanism sasl.Mechanism) error {
	offer, err := roundTrip[*saslhandshake.Response](cn, 0, &saslhandshake.Request{Mechanism: mechanism.Name()})
	if err != nil {
		return err
	}
	if offer.ErrorCode != 0 {
		return refused(offer.ErrorCode, "the broker offers ["+strings.Join(offer.Mechanisms, ", ")+"]")
	}
	session, message, err := mechanism.Start(ctx)
	bearer, isBearer := session.(*bearerSession)
	for done := false; err == nil && !done; {
		sent := time.Now()
		var res *saslauthenticate.Response
		res, err = roundTrip[*saslauthenticate.Response](cn, 0, &saslauthenticate.Request{AuthBytes: message})
		switch {
		case err != nil && isBearer:
			return err
		case err != nil:
			// Some brokers hang up instead of refusing.
			return fmt.Errorf("%w; check the user and password", err)
		case res.ErrorCode != 0 && isBearer:
			return bearer.refused(res.ErrorCode, res.ErrorMessage)
		case res.ErrorCode != 0:
			return refused(res.ErrorCode, "check the user and password")
		}
		if res.SessionLifetimeMs > 0 {
			cn.expires = sent.Add(lifetime(sessionShare * float64(res.SessionLifetimeMs) / 1000))
		}
		done, message, err = session.Next(ctx, res.AuthBytes)
	}
	return err
}

// lifetime converts the seconds that a server gave. Some say "for ever" with a number that would overflow.
func lifetime(seconds float64) time.Duration {
	const longest = 365 * 24 * time.Hour
	return time.Duration(min(seconds, longest.Seconds()) * float64(time.Second))
}
