// Package teststack runs real Apache Kafka, an S3 server, NATS and the Cairn
// programs as child processes on loopback, for tests and benchmarks.
//
// Servers are installed on first use by scripts/tool. No child outlives the
// process that started it, even if that one is killed.
package teststack

import (
	"os"
	"path/filepath"
	"time"
)

// Options adjust a Stack.
type Options struct {
	// FullSpeed runs Kafka with the optimising compiler, for benchmarks.
	FullSpeed bool
	// Partitions is how many Kafka must have room for, if they are thousands. It needs FullSpeed.
	Partitions int
	// RebalanceDelay is how long Kafka makes a new consumer group wait for more members. A broker
	// that is not told otherwise waits 3 s.
	RebalanceDelay time.Duration
	// Kafka adds to the broker's settings.
	Kafka KafkaOptions
}

// A Stack is the three servers that Cairn needs. S3 and NATS are plain text;
// StartS3 and StartNATS are cheap when a test wants secured ones.
type Stack struct {
	Dir   string // data and logs
	Certs *Certs // what Kafka's TLS listeners use
	Kafka *Kafka
	S3    *S3
	NATS  *NATS
}

// Start starts the servers in a new temporary directory, and waits until they answer.
func Start(opts Options) (*Stack, error) {
	dir, err := os.MkdirTemp("", "cairn-stack-")
	if err != nil {
		return nil, err
	}
	s := &Stack{Dir: dir}
	if err := s.start(opts); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (s *Stack) start(opts Options) (err error) {
	if s.Certs, err = NewCerts(filepath.Join(s.Dir, "certs")); err != nil {
		return err
	}
	if s.S3, err = StartS3(filepath.Join(s.Dir, "s3"), nil); err != nil {
		return err
	}
	if s.NATS, err = StartNATS(filepath.Join(s.Dir, "nats"), NATSOptions{}); err != nil {
		return err
	}
	s.Kafka, err = startKafka(filepath.Join(s.Dir, "kafka"), s.Certs, opts)
	return err
}

// DiscardKafka ends Kafka for good, and frees the disk that its messages took.
func (s *Stack) DiscardKafka() error {
	s.Kafka.Kill()
	return os.RemoveAll(filepath.Join(s.Dir, "kafka"))
}

// Env returns the settings that point a Cairn program at the stack, with its
// store under prefix. Later entries in an environment override earlier ones.
func (s *Stack) Env(prefix string) []string {
	return append(s.S3.Env(prefix), "CAIRN_NATS="+s.NATS.URL, "CAIRN_KAFKA="+s.Kafka.Addr)
}

// Close ends the servers and removes Dir.
func (s *Stack) Close() {
	if s.Kafka != nil {
		s.Kafka.Kill()
	}
	if s.S3 != nil {
		s.S3.Kill()
	}
	if s.NATS != nil {
		s.NATS.Kill()
	}
	os.RemoveAll(s.Dir)
}
