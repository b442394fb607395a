// Package embedded runs a NATS server and a Kafka-protocol broker inside the process, on loopback.
// They are for development and tests: the workers must not link this package.
package embedded

import (
	"fmt"
	"log/slog"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"
)

// Kafka is a single broker that speaks the Kafka protocol.
type Kafka struct {
	*kfake.Cluster
	addr string
}

// StartKafka starts a broker that syncs each write to dir before it acknowledges it. An empty dir
// keeps the topics in memory, and port 0 picks a free port.
func StartKafka(dir string, port int, extra ...kfake.Opt) (*Kafka, error) {
	opts := []kfake.Opt{
		kfake.Ports(port),
		kfake.GroupMinSessionTimeout(100 * time.Millisecond),
		kfake.WithLogger(kafkaLog{}),
	}
	if dir != "" {
		opts = append(opts, kfake.DataDir(dir), kfake.SyncWrites())
	}
	cluster, err := kfake.NewCluster(append(opts, extra...)...)
	if err != nil {
		return nil, fmt.Errorf("start the embedded broker: %w", err)
	}
	return &Kafka{Cluster: cluster, addr: cluster.ListenAddrs()[0]}, nil
}

// Addr returns the broker's host and port.
func (k *Kafka) Addr() string { return k.addr }

// kafkaLog passes on the broker's warnings, which are how it reports a failing disk.
type kafkaLog struct{}

func (kafkaLog) Logf(level kfake.LogLevel, format string, args ...any) {
	if level <= kfake.LogLevelWarn {
		slog.Warn("embedded broker", "detail", fmt.Sprintf(format, args...))
	}
}
