// Package dev runs a whole deployment in one process, on loopback: a Kafka-protocol broker, NATS, a
// directory store and the three workers. It is for development and tests.
package dev

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"github.com/gofrs/flock"

	"github.com/cairn-search/cairn/internal/admin"
	"github.com/cairn-search/cairn/internal/cli/embedded"
	"github.com/cairn-search/cairn/internal/config"
	"github.com/cairn-search/cairn/internal/worker/builder"
	"github.com/cairn-search/cairn/internal/worker/ingest"
	"github.com/cairn-search/cairn/internal/worker/query"
)

const (
	kafkaPort = 9092
	natsPort  = 4222
	// A process that was killed a moment ago may still hold the directory.
	lockWait = time.Second
)

// Options say what to start. Only Dir is required.
type Options struct {
	// Dir keeps the topics, the store and the cache between runs.
	Dir string
	// RandomPorts picks free ports in place of the customary ones.
	RandomPorts bool
	NoBuilder   bool
	Logger      *slog.Logger
	// Each worker's own settings. The stack fills in the connections, the logger and Ready.
	Ingest  ingest.Config
	Builder builder.Config
	Query   query.Config
}

// Stack is a running deployment.
type Stack struct {
	Kafka config.Kafka
	NATS  config.NATS
	Store config.Store

	opts    Options
	admin   *admin.Admin
	failed  chan error
	closers []func()

	mu      sync.Mutex
	running map[Worker]func() // stops it
}

// Start returns once the workers are ready, with DIR/env written. Ending ctx afterwards stops nothing.
func Start(ctx context.Context, opts Options) (_ *Stack, err error) {
	if opts.Dir, err = filepath.Abs(opts.Dir); err != nil {
		return nil, err
	}
	opts.Logger = cmp.Or(opts.Logger, slog.Default())
	s := &Stack{opts: opts, failed: make(chan error, 1), running: map[Worker]func(){}}
	defer func() {
		if err != nil {
			s.Close()
		}
	}()
	if err := s.claimDir(ctx); err != nil {
		return nil, err
	}
	if err := s.startServers(ctx); errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("%w: stop what uses that port, or pass --random-ports", err)
	} else if err != nil {
		return nil, err
	}
	s.admin = admin.New(admin.Config{Kafka: s.Kafka, NATS: s.NATS, Store: s.Store, Logger: opts.Logger})
	s.closers = append(s.closers, s.admin.Close)
	for _, w := range workers {
		if w == Builder && opts.NoBuilder {
			continue
		}
		if err := s.Restart(ctx, w); err != nil {
			return nil, err
		}
	}
	if err := s.serveAdmin(); err != nil {
		return nil, err
	}
	return s, s.writeEnv()
}

func (s *Stack) serveAdmin() error {
	conn, err := s.NATS.Connect("cairn-admin", s.opts.Logger)
	if err != nil {
		return err
	}
	s.closers = append(s.closers, conn.Close)
	stop, err := admin.Serve(conn, admin.Config{Kafka: s.Kafka, Store: s.Store, Logger: s.opts.Logger})
	if err != nil {
		return err
	}
	s.closers = append(s.closers, stop)
	return conn.Flush()
}

func (s *Stack) path(name string) string { return filepath.Join(s.opts.Dir, name) }

// claimDir keeps a second process out, and only then removes the env file of an earlier one.
func (s *Stack) claimDir(ctx context.Context) error {
	if err := os.MkdirAll(s.opts.Dir, 0o750); err != nil {
		return err
	}
	lock := flock.New(s.path("lock"))
	wait, cancel := context.WithTimeout(ctx, lockWait)
	defer cancel()
	if _, err := lock.TryLockContext(wait, lockWait/50); errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("another 'cairn dev' is using %s: stop it, or choose another --dir", s.opts.Dir)
	} else if err != nil {
		return fmt.Errorf("lock %s: %w", s.opts.Dir, err)
	}
	s.closers = append(s.closers, func() { _ = lock.Unlock() })
	return s.removeEnv()
}

func (s *Stack) startServers(ctx context.Context) error {
	ports := [2]int{kafkaPort, natsPort}
	if s.opts.RandomPorts {
		ports = [2]int{}
	}
	kafka, err := embedded.StartKafka(s.path("kafka"), ports[0])
	if err != nil {
		return err
	}
	s.closers = append(s.closers, kafka.Close)
	nats, err := embedded.StartNATS(ports[1])
	if err != nil {
		return err
	}
	s.closers = append(s.closers, nats.Close)
	s.Kafka.Brokers, s.NATS.URL, s.Store.Location = config.Address(kafka.Addr()), config.Address(nats.URL()), s.path("store")
	_, err = s.Store.OpenForWriting(ctx)
	return err
}

// Admin returns the operator's view of the stack. Close closes it.
func (s *Stack) Admin() *admin.Admin { return s.admin }

// Failed delivers the error of a worker that ended by itself.
func (s *Stack) Failed() <-chan error { return s.failed }

// Close stops the workers and then the servers, so that the broker remembers no group member.
func (s *Stack) Close() {
	if len(s.closers) > 0 { // the directory is ours
		_ = s.removeEnv()
	}
	var stopping sync.WaitGroup
	for _, w := range workers {
		stopping.Go(func() { s.Stop(w) })
	}
	stopping.Wait()
	for i := len(s.closers) - 1; i >= 0; i-- {
		s.closers[i]()
	}
	s.closers = nil
}
