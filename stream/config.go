package stream

import (
	"crypto/tls"
	"log/slog"
)

// Config says how to reach a Kafka cluster.
type Config struct {
	// Brokers are addresses to start from, as host:port. The port defaults to 9092.
	Brokers []string
	// TLS turns encryption on, unless it is nil.
	TLS *tls.Config
	// Mechanism is "plain", "scram-sha-256" or "scram-sha-512", in either
	// case, or empty for no SASL.
	Mechanism      string
	User, Password string
	// Logger hears about group membership and weakened guarantees. The default is slog.Default().
	Logger *slog.Logger
}
