package stream

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/segmentio/kafka-go/protocol/saslauthenticate"
	"github.com/segmentio/kafka-go/protocol/saslhandshake"
	"github.com/segmentio/kafka-go/sasl"
	"github.com/segmentio/kafka-go/sasl/plain"
	"github.com/segmentio/kafka-go/sasl/scram"
)

func mechanism(cfg Config) (sasl.Mechanism, error) {
	name := strings.ToLower(cfg.Mechanism)
	if name == "" {
		if cfg.User != "" || cfg.Password != "" {
			return nil, errors.New("a Kafka user or password needs a SASL mechanism: plain, scram-sha-256 or scram-sha-512")
		}
		return nil, nil
	}
	hash, isSCRAM := map[string]scram.Algorithm{"scram-sha-256": scram.SHA256, "scram-sha-512": scram.SHA512}[name]
	switch {
	case !isSCRAM && name != "plain":
		return nil, fmt.Errorf("unknown SASL mechanism %q; use plain, scram-sha-256 or scram-sha-512", cfg.Mechanism)
	case cfg.User == "" || cfg.Password == "":
		return nil, fmt.Errorf("SASL %s needs a Kafka user and password", name)
	case !isSCRAM:
		return plain.Mechanism{Username: cfg.User, Password: cfg.Password}, nil
	}
	m, err := scram.Mechanism(hash, cfg.User, cfg.Password)
	if err != nil {
		// The library's error quotes the password.
		return nil, errors.New("the Kafka user or password holds a character that SCRAM forbids")
	}
	return m, nil
}

func signIn(ctx context.Context, cn *conn, mechanism sasl.Mechanism) error {
	offer, err := roundTrip[*saslhandshake.Response](cn, 0, &saslhandshake.Request{Mechanism: mechanism.Name()})
	if err != nil {
		return err
	}
	if offer.ErrorCode != 0 {
		return refused(offer.ErrorCode, "the broker offers ["+strings.Join(offer.Mechanisms, ", ")+"]")
	}
	session, token, err := mechanism.Start(ctx)
	for done := false; err == nil && !done; {
		var res *saslauthenticate.Response
		res, err = roundTrip[*saslauthenticate.Response](cn, 0, &saslauthenticate.Request{AuthBytes: token})
		if err != nil {
			// Some brokers hang up instead of refusing.
			return fmt.Errorf("%w; check the user and password", err)
		}
		if res.ErrorCode != 0 {
			return refused(res.ErrorCode, "check the user and password")
		}
		done, token, err = session.Next(ctx, res.AuthBytes)
	}
	return err
}
