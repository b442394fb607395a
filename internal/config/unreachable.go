package config

import (
	"errors"
	"io"
	"net"

	"github.com/nats-io/nats.go"
)

// Unreachable reports whether err means that no server answered, rather than that one said no.
func Unreachable(err error) bool {
	if op, ok := errors.AsType[*net.OpError](err); ok {
		return op.Op != "remote error" // a TLS alert
	}
	_, noSuchHost := errors.AsType[*net.DNSError](err)
	return noSuchHost || errors.Is(err, nats.ErrNoServers) || errors.Is(err, io.EOF)
}
