package config

import (
	"errors"
	"fmt"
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

// UsageError is a mistake in a program's flags, variables or arguments. It exits with code 2.
type UsageError struct{ Err error }

func (e UsageError) Error() string { return e.Err.Error() }
func (e UsageError) Unwrap() error { return e.Err }

// Usagef formats a UsageError.
func Usagef(format string, args ...any) error {
	return UsageError{fmt.Errorf(format, args...)}
}
