package protocol

import (
	"time"

	"github.com/nats-io/nats.go"
)

const (
	// A frozen server is given up within 8 s. A call has 30 by default, in which the client and the workers may
	// all have to move, and a second frozen address may cost a connect timeout.
	pingInterval     = 2 * time.Second
	pingsOutstanding = 3
	// A write to a frozen server blocks once the buffers are full, and holds up the pings meanwhile.
	writeTimeout  = 8 * time.Second
	reconnectWait = 250 * time.Millisecond
)

// FailOver returns the options that make a connection leave a dead or frozen server, and never give up.
func FailOver() []nats.Option {
	return []nats.Option{
		nats.MaxReconnects(-1), nats.ReconnectWait(reconnectWait),
		nats.PingInterval(pingInterval), nats.MaxPingsOutstanding(pingsOutstanding),
		nats.FlusherTimeout(writeTimeout), nats.ReconnectOnFlusherError(),
	}
}
