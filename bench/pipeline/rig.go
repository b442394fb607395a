package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
	"github.com/cairn-search/cairn/objectstore"
	"github.com/cairn-search/cairn/stream"
)

const (
	storePrefix    = "store"
	mainCollection = "main"
)

// options set up a rig.
type options struct {
	rows, queries      int // of the data set, or zero for all
	partitions         int
	narrow, oneRowJSON bool
	servers            teststack.Options
	// dirStore keeps the store in a directory, and not behind the S3 server.
	dirStore bool
	// keep leaves the logs and data even if all went well.
	keep bool

	// Loads that are compared get this many turns each, of a tenth of a phase.
	turns int
	phase time.Duration

	parts []string
	rate  int
}

func (o *options) declareData(flags *flag.FlagSet) {
	flags.IntVar(&o.rows, "rows", 0, "use only the first `N` rows (default all)")
	flags.IntVar(&o.queries, "queries", 0, "use only the first `N` queries (default all, or 500 with -rows)")
	flags.IntVar(&o.partitions, "partitions", 4, "partitions of each topic")
}

// rig is the servers, the workers that are running, and connections to both.
type rig struct {
	options
	data   *dataset
	report *report

	stack   *teststack.Stack
	bin     string
	workers []*teststack.Process
	started int

	nats   *nats.Conn
	kafka  *stream.Client
	store  objectstore.Store
	client *client.Client

	loaded client.Offsets // what the main collection was built from
}

// withRig reads a data set, and runs measure on a new rig.
func withRig(ctx context.Context, dir string, o options, measure func(*rig) error) error {
	data, err := readDataset(dir, o.rows, o.queries)
	if err != nil {
		return err
	}
	fmt.Printf("%s: %d rows of %d dimensions, %s; %d cores, shared by every process\n",
		data.name, len(data.rows), data.Dim, data.Metric, runtime.NumCPU())
	return runRig(ctx, data, o, measure)
}

// runRig starts the servers, runs measure, and ends every process.
func runRig(ctx context.Context, data *dataset, o options, measure func(*rig) error) (err error) {
	if o.partitions < 1 {
		return errors.New("-partitions must be above zero")
	}
	r := &rig{options: o, data: data}
	slog.Info("building the programs and starting the servers")
	if r.bin, err = teststack.Binaries(); err != nil {
		return err
	}
	r.servers.FullSpeed = true
	if r.stack, err = teststack.Start(r.servers); err != nil {
		return err
	}
	if err = r.connect(ctx); err == nil {
		err = measure(r)
	}
	r.close(r.keep || err != nil && ctx.Err() == nil)
	return err
}

func (r *rig) connect(ctx context.Context) (err error) {
	var kafka stream.Config
	if r.stack.Kafka != nil {
		kafka.Brokers = []string{r.stack.Kafka.Addr}
		if r.kafka, err = stream.New(kafka); err != nil {
			return err
		}
		if err := r.kafka.Ping(ctx); err != nil {
			return err
		}
	}
	if r.nats, err = nats.Connect(r.stack.NATS.URL); err != nil {
		return err
	}
	if r.store, err = objectstore.Open(r.storeLocation(), r.stack.S3.Config()); err != nil {
		return err
	}
	r.client, err = client.New(client.Config{
		Conn: r.nats, Kafka: kafka, Timeout: teststack.Patience,
		// Rows are also written while no query worker runs that could be asked.
		Settings: func(_ context.Context, name string) (client.Settings, error) {
			return client.Settings{Schema: r.data.Schema, Topic: collection.DefaultTopic(name), Partitions: r.partitions}, nil
		},
	})
	return err
}

func (r *rig) storeLocation() string {
	if r.dirStore {
		return r.path(storePrefix)
	}
	return "s3://" + teststack.Bucket + "/" + storePrefix
}

// path names a file in the work folder, which goes when the rig does.
func (r *rig) path(name string) string { return filepath.Join(r.stack.Dir, name) }

// close ends every process. With keep it leaves the logs and data.
func (r *rig) close(keep bool) {
	for _, p := range r.workers {
		p.Kill()
	}
	if r.client != nil {
		r.client.Close()
	}
	if r.kafka != nil {
		r.kafka.Close()
	}
	r.nats.Close()
	if keep {
		r.stack.Kill()
		slog.Info("kept the logs and data", "dir", r.stack.Dir)
		return
	}
	r.stack.Close()
}

func (r *rig) env() []string {
	return append(r.stack.Env(storePrefix), "CAIRN_STORE="+r.storeLocation(), "XDG_CACHE_HOME="+r.path("cache"), "TMPDIR="+r.stack.Dir,
		// A snapshot that is larger than the cache would be deleted as soon as nothing used it.
		"CAIRN_CACHE_SIZE=1PiB")
}

// using runs do with the programs in another folder.
func (r *rig) using(bin string, do func() error) error {
	defer func(own string) { r.bin = own }(r.bin)
	r.bin = bin
	return do()
}

// spawn starts a program that runs until stopWorkers.
func (r *rig) spawn(path string, args ...string) (*teststack.Process, error) {
	r.started++
	log := r.path(fmt.Sprintf("%02d-%s.log", r.started, filepath.Base(path)))
	p, err := teststack.Spawn(log, r.env(), append([]string{path}, args...)...)
	if err == nil {
		r.workers = append(r.workers, p)
	}
	return p, err
}

func (r *rig) stopWorkers() error {
	for ; len(r.workers) > 0; r.workers = r.workers[1:] {
		if err := r.workers[0].Stop(); err != nil {
			return fmt.Errorf("stopping a worker: %w\n%s", err, r.workers[0].Tail())
		}
	}
	return nil
}

// command runs a program to its end.
func (r *rig) command(ctx context.Context, program string, args ...string) error {
	if out, err := teststack.Command(ctx, r.env(), filepath.Join(r.bin, program), args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s %q: %w\n%s", program, args, err, out)
	}
	return nil
}

func (r *rig) create(ctx context.Context, name string, shards int) error {
	return r.command(ctx, "cairn", "create", name, "--dim", strconv.Itoa(r.data.Dim), "--metric", r.data.Metric.String(),
		"--partitions", strconv.Itoa(r.partitions), "--shards", strconv.Itoa(shards))
}

func (r *rig) build(ctx context.Context, name string) error {
	return r.command(ctx, "builder", "--once", "--collection", name)
}

func (r *rig) startIngest(name string) (*teststack.Process, error) {
	return r.spawn(filepath.Join(r.bin, "ingest"), "--collection", name)
}

// startQuery starts a query worker and waits until it serves.
func (r *rig) startQuery(ctx context.Context, name string, args ...string) (*teststack.Process, error) {
	before, err := r.serving(ctx, name)
	if err != nil {
		return nil, err
	}
	p, err := r.spawn(filepath.Join(r.bin, "query"), append(args, "--collection", name)...)
	if err != nil {
		return nil, err
	}
	err = p.Await(func() error {
		if n, err := r.serving(ctx, name); ctx.Err() == nil && (err != nil || n <= before) {
			return fmt.Errorf("it does not serve %s yet (%v)", name, err)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return p, ctx.Err()
}

func (r *rig) serving(ctx context.Context, name string) (int, error) {
	workers, err := protocol.Workers(ctx, r.nats, name)
	return len(slices.DeleteFunc(workers, func(w protocol.Worker) bool { return w.State != protocol.Serving })), err
}

// awaitRows waits until some writes are searchable, and checks that no row is lost or doubled.
func (r *rig) awaitRows(ctx context.Context, name string, after client.Offsets) (*client.Status, error) {
	status, err := r.client.Status(ctx, name, client.Receipt{Offsets: after})
	if err == nil && status.Rows != len(r.data.rows) {
		err = fmt.Errorf("%s has %d rows, want %d", name, status.Rows, len(r.data.rows))
	}
	return status, err
}

func (r *rig) buildMain(ctx context.Context) error {
	start := time.Now()
	if err := r.build(ctx, mainCollection); err != nil {
		return err
	}
	r.report.BuildSeconds = time.Since(start).Seconds()
	fmt.Printf("\nBuild, from reading the segments to publishing: %.1f s\n", r.report.BuildSeconds)
	return nil
}

// serveMain starts one query worker on the main collection's snapshot.
func (r *rig) serveMain(ctx context.Context) (*teststack.Process, error) {
	p, err := r.startQuery(ctx, mainCollection)
	if err != nil {
		return nil, err
	}
	status, err := r.awaitRows(ctx, mainCollection, r.loaded)
	if err == nil && status.TailRows != 0 {
		err = fmt.Errorf("%d rows are not in the snapshot", status.TailRows)
	}
	return p, err
}
