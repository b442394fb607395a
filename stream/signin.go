package stream

import (
	"context"
	"errors"
	"fmt"
	"math"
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
	takesPassword := name == "plain" || name == "scram-sha-256" || name == "scram-sha-512"
	switch {
	case !takesPassword && name != "" && name != "oauthbearer" && name != "aws-msk-iam":
		return nil, fmt.Errorf("unknown SASL mechanism %q; use plain, scram-sha-256, scram-sha-512, oauthbearer or aws-msk-iam", cfg.Mechanism)
	case !takesPassword && cfg.User+cfg.Password != "":
		return nil, errors.New("a Kafka user or password needs a SASL mechanism that takes one: plain, scram-sha-256 or scram-sha-512")
	case name != "oauthbearer" && cfg.OAuth.given():
		return nil, errors.New("Kafka's OAuth settings need the SASL mechanism oauthbearer")
	case name != "aws-msk-iam" && cfg.AWS != (AWS{}):
		return nil, errors.New("Kafka's AWS settings need the SASL mechanism aws-msk-iam")
	case takesPassword:
		return passwordMechanism(name, cfg)
	case name == "oauthbearer":
		return oauthMechanism(cfg)
	case name == "aws-msk-iam":
		return mskMechanism(cfg)
	}
	return nil, nil
}

func passwordMechanism(name string, cfg Config) (sasl.Mechanism, error) {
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
			// Some brokers say "for ever" with a number that would overflow.
			session := time.Duration(min(res.SessionLifetimeMs, math.MaxInt32)) * time.Millisecond
			cn.expires = sent.Add(share(session, sessionShare))
		}
		done, message, err = session.Next(ctx, res.AuthBytes)
	}
	return err
}

func share(d time.Duration, fraction float64) time.Duration {
	return time.Duration(fraction * float64(d))
}
