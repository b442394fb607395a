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

	"golang.org/x/sync/errgroup"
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
	// NoKafka leaves Stack.Kafka nil.
	NoKafka bool
	// Dir is the Dir of an earlier stack that was killed, whose objects the S3 server is to serve.
	// It needs NoKafka.
	Dir string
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

// Start starts the servers in a new temporary directory, or in opts.Dir, and waits until they answer.
func Start(opts Options) (_ *Stack, err error) {
	dir := opts.Dir
	if dir == "" {
		if dir, err = os.MkdirTemp("", "cairn-stack-"); err != nil {
			return nil, err
		}
	}
	s := &Stack{Dir: dir}
	if s.Certs, err = NewCerts(filepath.Join(dir, "certs")); err == nil {
		var g errgroup.Group
		g.Go(func() (err error) {
			if !opts.NoKafka {
				s.Kafka, err = startKafka(s.kafkaDir(), s.Certs, opts)
			}
			return err
		})
		g.Go(func() (err error) {
			s.S3, err = StartS3(filepath.Join(dir, "s3"), nil)
			return err
		})
		g.Go(func() (err error) {
			s.NATS, err = StartNATS(filepath.Join(dir, "nats"), NATSOptions{})
			return err
		})
		err = g.Wait()
	}
	if err != nil {
		s.Kill()
		if opts.Dir == "" {
			os.RemoveAll(dir)
		}
		return nil, err
	}
	return s, nil
}

func (s *Stack) kafkaDir() string { return filepath.Join(s.Dir, "kafka") }

// DiscardKafka ends Kafka for good, and frees the disk that its messages took.
func (s *Stack) DiscardKafka() error {
	if s.Kafka != nil {
		s.Kafka.Kill()
		s.Kafka = nil
	}
	return os.RemoveAll(s.kafkaDir())
}

// Env returns the settings that point a Cairn program at the stack, with its
// store under prefix. Later entries in an environment override earlier ones.
func (s *Stack) Env(prefix string) []string {
	env := append(s.S3.Env(prefix), "CAIRN_NATS="+s.NATS.URL)
	if s.Kafka != nil {
		env = append(env, "CAIRN_KAFKA="+s.Kafka.Addr)
	}
	return env
}

// Kill ends the servers and leaves Dir for inspection.
func (s *Stack) Kill() {
	if s.Kafka != nil {
		s.Kafka.Kill()
	}
	if s.S3 != nil {
		s.S3.Kill()
	}
	if s.NATS != nil {
		s.NATS.Kill()
	}
}

// Close ends the servers and removes Dir.
func (s *Stack) Close() {
	s.Kill()
	os.RemoveAll(s.Dir)
}
