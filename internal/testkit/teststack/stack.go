// Package teststack runs real Apache Kafka, an S3 server, NATS and the Cairn
// programs as child processes on loopback, for tests and benchmarks.
//
// Servers are installed on first use by scripts/tool. No child outlives the
// process that started it, even if that one is killed.
package teststack

import (
	"os"
	"path/filepath"

	"golang.org/x/sync/errgroup"
)

// Options adjust a Stack.
type Options struct {
	// FullSpeed runs Kafka with the optimising compiler, for benchmarks.
	FullSpeed bool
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

// Start starts the servers in a new temporary directory and waits until they answer.
func Start(opts Options) (*Stack, error) {
	dir, err := os.MkdirTemp("", "cairn-stack-")
	if err != nil {
		return nil, err
	}
	s := &Stack{Dir: dir}
	if s.Certs, err = NewCerts(filepath.Join(dir, "certs")); err == nil {
		var g errgroup.Group
		g.Go(func() (err error) {
			s.Kafka, err = startKafka(filepath.Join(dir, "kafka"), s.Certs, opts.FullSpeed)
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
		s.Close()
		return nil, err
	}
	return s, nil
}

// Env returns the settings that point a Cairn program at the stack, with its
// store under prefix. Later entries in an environment override earlier ones.
func (s *Stack) Env(prefix string) []string {
	return append(s.S3.Env(prefix),
		"CAIRN_KAFKA="+s.Kafka.Addr,
		"CAIRN_NATS="+s.NATS.URL,
	)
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
