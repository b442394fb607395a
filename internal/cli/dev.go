package cli

import (
	"context"
	"errors"
	"io"
	"os"
	"time"

	"github.com/cairn-search/cairn/internal/cli/dev"
	"github.com/cairn-search/cairn/internal/worker/builder"
	"github.com/cairn-search/cairn/internal/worker/ingest"
	"github.com/cairn-search/cairn/internal/worker/query"
	"github.com/cairn-search/cairn/internal/worker/service"
	"github.com/cairn-search/cairn/kernels"
)

type devCommand struct {
	Dir          string        `required:"" env:"CAIRN_DIR" predictor:"directory" placeholder:"DIR" help:"Where the topics, the store and the env file are kept."`
	RandomPorts  bool          `env:"CAIRN_RANDOM_PORTS" help:"Use free ports, not 9092 and 4222."`
	NoBuilder    bool          `env:"CAIRN_NO_BUILDER" help:"Leave building to 'cairn build'."`
	Every        time.Duration `env:"CAIRN_EVERY" default:"1m" placeholder:"TIME" help:"Build this long after a write, or sooner when the tail is large."`
	KeepVersions int           `env:"CAIRN_KEEP_VERSIONS" default:"5" placeholder:"N" help:"Snapshots that the builder retains."`
	HTTP         string        `name:"http" env:"CAIRN_HTTP" placeholder:"ADDR" help:"Serve /metrics, /healthz and /readyz here, such as 127.0.0.1:9100."`
	UntilEOF     bool          `name:"until-eof" help:"Stop when standard input ends, as a pipe does when the program that started this dies."`
}

func (*devCommand) Help() string {
	return `For development only: the broker is a small stand-in for Kafka, and nothing asks for a password. Once all is ready it writes DIR/env. Stop it with Ctrl-C; the data stays in DIR. Example:

	cairn dev --dir /tmp/cairn
	source /tmp/cairn/env      # in another terminal`
}

func (c *devCommand) Validate() error {
	if c.Every <= 0 || c.KeepVersions < 1 {
		return errors.New("--every and --keep-versions must be above zero")
	}
	return nil
}

func (c *devCommand) Run(ctx context.Context, s *session) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	if c.UntilEOF {
		go func() {
			_, _ = io.Copy(io.Discard, os.Stdin) // an error is an end too
			stop()
		}()
	}
	schemas, err := s.registry.Open()
	if err != nil {
		return err
	}
	rt := service.NewRuntime(s.log)
	stopHTTP, err := rt.Serve(ctx, c.HTTP)
	if err != nil {
		return err
	}
	defer stopHTTP()
	opts := dev.Options{
		Dir: c.Dir, RandomPorts: c.RandomPorts, NoBuilder: c.NoBuilder, Logger: s.log,
		Ingest:  ingest.Config{Registry: schemas},
		Builder: builder.Config{Every: c.Every, KeepVersions: c.KeepVersions, Threads: dev.BuildThreads(), Memory: builder.Memory(s.memory / 2)},
		Query:   query.Config{Concurrency: query.DefaultConcurrency(), MemoryBytes: s.memory / 2},
	}
	service.AddSpareThreads() // which those two must not count
	opts.Ingest.Registerer, opts.Builder.Registerer, opts.Query.Registerer = rt.Metrics, rt.Metrics, rt.Metrics
	s.progress("starting", unknown)
	stack, err := dev.Start(ctx, opts)
	s.endProgress()
	if err != nil {
		if ctx.Err() != nil {
			return nil // a signal is how dev is meant to end
		}
		return err
	}
	defer stack.Close()
	rt.SetReady(func() error { return nil })

	s.note("Cairn is ready, on %s kernels. Ctrl-C stops it.", kernels.Tier())
	s.note("  Kafka  %s", stack.Kafka.Brokers)
	s.note("  NATS   %s", stack.NATS.URL)
	s.note("  Store  %s", stack.Store.Location)
	s.note("To use it, in another terminal: source %s", dev.ShellWord(stack.EnvFile()))
	// This prints only with --json.
	if err := s.print(map[string]any{"kafka": stack.Kafka.Brokers, "nats": stack.NATS.URL, "store": stack.Store.Location}); err != nil {
		return err
	}
	select {
	case <-ctx.Done():
		return nil
	case err := <-stack.Failed():
		return err
	}
}
