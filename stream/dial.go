package stream

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"

	"github.com/segmentio/kafka-go/protocol"
	"github.com/segmentio/kafka-go/protocol/apiversions"
)

func (c *Client) dial(ctx context.Context, addr string) (*conn, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
	if err != nil {
		err = unreachable(addr, err)
		if !slices.Contains(c.seeds, addr) {
			err = fmt.Errorf("%w (the cluster gave this address; see its advertised.listeners)", err)
		}
		return nil, err
	}
	cn := &conn{Conn: socket, socket: socket, addr: addr, maxReply: maxFirstReply}
	stop := context.AfterFunc(ctx, func() { _ = socket.Close() })
	err = c.handshake(ctx, cn)
	if !stop() {
		err = unreachable(addr, errors.New("it accepted the connection but did not answer"))
	}
	if err != nil {
		_ = socket.Close()
		return nil, err
	}
	cn.maxReply = maxReply
	return cn, nil
}

// handshake sets up TLS, agrees on request versions, and signs in.
func (c *Client) handshake(ctx context.Context, cn *conn) error {
	if c.tls != nil {
		cfg := c.tls.Clone()
		if cfg.ServerName == "" {
			cfg.ServerName, _, _ = net.SplitHostPort(cn.addr)
		}
		secure := tls.Client(cn.socket, cfg)
		if err := secure.HandshakeContext(ctx); err != nil {
			if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
				return fmt.Errorf("the Kafka broker at %s is not trusted: %w", cn.addr, err)
			}
			return unreachable(cn.addr, fmt.Errorf("the TLS handshake failed (is this a TLS port?): %s", err.Error()))
		}
		cn.Conn = secure
	}

	if err := cn.negotiate(); err != nil {
		return err
	}
	if c.sasl == nil {
		return nil
	}
	if err := signIn(ctx, cn, c.sasl); err != nil {
		return fmt.Errorf("sign in to Kafka at %s with SASL %s: %w", cn.addr, c.sasl.Name(), err)
	}
	return nil
}

// versions holds the oldest and newest version of each request that we can
// send. Kafka 2.4 has one of each.
var versions = map[protocol.ApiKey][2]int16{
	protocol.Produce:              {3, 8},
	protocol.Fetch:                {4, 13}, // from the first that knows transactions
	protocol.ListOffsets:          {2, 5},
	protocol.Metadata:             {4, 12}, // earlier ones create the topics that they ask about
	protocol.OffsetForLeaderEpoch: {3, 4},  // earlier ones are for brokers
	protocol.OffsetCommit:         {2, 7},
	protocol.FindCoordinator:      {0, 2},
	protocol.JoinGroup:            {2, 5},
	protocol.Heartbeat:            {0, 0}, // kafka-go misreads later replies, and loses their error
	protocol.LeaveGroup:           {0, 2},
	protocol.SyncGroup:            {0, 3},
	protocol.SaslHandshake:        {1, 1},
	protocol.ApiVersions:          {0, 0},
	protocol.CreateTopics:         {2, 5},
	protocol.DeleteTopics:         {1, 3},
	protocol.InitProducerId:       {0, 1},
	protocol.DescribeConfigs:      {1, 2},
	protocol.SaslAuthenticate:     {0, 1},
}

// essential are the requests without which a broker is refused outright. One that took writes and could
// not be read would lose them.
var essential = []protocol.ApiKey{protocol.Metadata, protocol.Produce, protocol.Fetch, protocol.ListOffsets}

var errUnsupported = errors.New("Kafka 2.4 or later is needed")

func (cn *conn) unsupported(key protocol.ApiKey) error {
	return fmt.Errorf("the broker at %s offers none of versions %d to %d of the %s request: %w", cn.addr, versions[key][0], versions[key][1], key, errUnsupported)
}

// negotiate agrees on the newest version of each request that both sides have.
func (cn *conn) negotiate() error {
	cn.agreed = map[protocol.ApiKey]int16{protocol.ApiVersions: 0}
	res, err := roundTrip[*apiversions.Response](cn, 0, &apiversions.Request{})
	if err == nil {
		err = refused(res.ErrorCode, "")
	}
	if err != nil {
		return err
	}
	for _, theirs := range res.ApiKeys {
		key := protocol.ApiKey(theirs.ApiKey)
		ours, used := versions[key]
		if v := min(ours[1], theirs.MaxVersion); used && v >= max(ours[0], theirs.MinVersion) {
			cn.agreed[key] = v
		}
	}
	for _, key := range essential {
		if _, agreed := cn.agreed[key]; !agreed {
			return cn.unsupported(key)
		}
	}
	return nil
}
