// Package rig runs Cairn's programs and the servers that they need on loopback, and measures them from outside.
// It needs Linux, and the checkout as the working directory. A step that fails ends the workload: see [Check].
package rig

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/cli/embedded"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
	"github.com/cairn-search/cairn/objectstore"
	"github.com/cairn-search/cairn/stream"
)

// Options describe a rig.
type Options struct {
	// Schema and Partitions are those of every collection. The default is 4 partitions.
	Schema     index.Schema
	Partitions int
	// Programs is a folder with cairn, ingest, builder and query. By default the checkout's are built.
	Programs string
	// Servers, if set, starts Apache Kafka and an S3 server. Otherwise the broker is that of `cairn dev` and the store
	// is a directory, which is enough when no write is timed.
	Servers *teststack.Options
	// DirStore keeps the store in a directory even with Servers.
	DirStore bool
}

// Rig is the servers, with connections to them.
type Rig struct {
	Options
	// Ctx ends at an interrupt, or when a step of a [Group] fails.
	Ctx context.Context

	Stack  *teststack.Stack // nil without Servers
	Kafka  *stream.Client
	Store  objectstore.Store
	NATS   *nats.Conn
	Client *client.Client
	// Dir is for logs and scratch files, and CacheDir is the programs' --cache-dir.
	Dir, CacheDir string

	cancel  context.CancelCauseFunc
	broker  string
	env     []string
	closers *[]func() // shared with forks
}

// Run starts the servers, calls measure, and ends every process. After a failure it keeps the logs.
func Run(ctx context.Context, o Options, measure func(*Rig)) {
	if _, err := memoryOf(os.Getpid()); err != nil {
		Failf("measuring processes needs Linux: %w", err)
	}
	o.Partitions = cmp.Or(o.Partitions, 4)
	r := &Rig{Options: o, Dir: Must(os.MkdirTemp("", "cairn-bench-")), closers: new([]func())}
	r.Ctx, r.cancel = context.WithCancelCause(ctx)
	defer r.cancel(nil)
	err := Catch(func() {
		r.startServers()
		r.connect()
		measure(r)
	})
	for _, closer := range slices.Backward(*r.closers) {
		closer()
	}
	if err != nil && ctx.Err() == nil {
		Failf("%w\nthe logs are in %s", err, r.Dir)
	}
	Check(errors.Join(err, os.RemoveAll(r.Dir)))
}

func (r *Rig) atEnd(closer func()) { *r.closers = append(*r.closers, closer) }

func (r *Rig) startServers() {
	slog.Info("starting the servers")
	location, s3 := filepath.Join(r.Dir, "store"), objectstore.Config{}
	Check(os.Mkdir(location, 0o750))
	if r.Servers == nil {
		broker := Must(embedded.StartKafka("", 0))
		r.atEnd(broker.Close)
		r.broker = broker.Addr()
	} else {
		r.Servers.FullSpeed = true
		r.Stack = Must(teststack.Start(*r.Servers))
		r.atEnd(r.Stack.Close)
		r.broker, r.env = r.Stack.Kafka.Addr, r.Stack.S3.Env("store")
		if !r.DirStore {
			location, s3 = "s3://"+teststack.Bucket+"/store", r.Stack.S3.Config()
		}
	}
	r.env = append(r.env, "CAIRN_KAFKA="+r.broker, "CAIRN_STORE="+location, "TMPDIR="+r.Dir,
		"CAIRN_SLEEP_AFTER=0",   // so that a worker is awake when its turn comes
		"CAIRN_CACHE_SIZE=1PiB") // a snapshot larger than the cache would go as soon as nothing used it
	r.Kafka = Must(stream.New(stream.Config{Brokers: []string{r.broker}}))
	r.atEnd(func() { _ = r.Kafka.Close() })
	r.Store = Must(objectstore.Open(location, s3))
}

// Fork returns a rig on the same broker and store, with a NATS server and a cache of its own. Its query workers can
// serve the same snapshots as another's, in turns. Programs is as in [Options].
func (r *Rig) Fork(programs string) *Rig {
	fork := *r
	fork.Programs = programs
	fork.connect()
	return &fork
}

// connect sets up what a fork does not share.
func (r *Rig) connect() {
	if r.Programs == "" {
		r.Programs = Must(teststack.Binaries())
	}
	dir := Must(os.MkdirTemp(r.Dir, "fork-"))
	server := Must(teststack.StartNATS(filepath.Join(dir, "nats"), teststack.NATSOptions{}))
	r.atEnd(server.Kill)
	r.CacheDir = filepath.Join(dir, "cache")
	r.env = append(slices.Clip(r.env), "CAIRN_NATS="+server.URL, "CAIRN_CACHE_DIR="+r.CacheDir)
	r.NATS = Must(nats.Connect(server.URL))
	r.atEnd(r.NATS.Close)
	r.Client = Must(client.New(client.Config{
		Conn: r.NATS, Kafka: stream.Config{Brokers: []string{r.broker}}, Timeout: teststack.Patience,
		// Rows are also written while no query worker runs that could be asked.
		Settings: func(_ context.Context, name string) (client.Settings, error) {
			return client.Settings{Schema: r.Schema, Topic: collection.DefaultTopic(name), Partitions: r.Partitions}, nil
		},
	}))
	r.atEnd(r.Client.Close)
}
