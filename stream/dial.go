package stream

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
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
	cn := &conn{Conn: socket, socket: socket, addr: addr, maxReply: maxGreeting}
	stop := context.AfterFunc(ctx, func() { _ = socket.Close() })
	err = c.greet(ctx, cn)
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

// greet sets up TLS, agrees on request versions, and signs in.
func (c *Client) greet(ctx context.Context, cn *conn) error {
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
