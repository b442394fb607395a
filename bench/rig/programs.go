package rig

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

// Cost is what a program took to run to its end.
type Cost struct {
	Elapsed, CPU time.Duration
	// PeakAnonymous is the peak of [Memory.Anonymous].
	PeakAnonymous int64
}

// Command runs a program to its end.
func (r *Rig) Command(program string, args ...string) Cost {
	var stderr bytes.Buffer
	cmd, start := teststack.Command(r.Ctx, r.env, filepath.Join(r.Programs, program), args...), time.Now()
	cmd.Stderr = &stderr
	Check(cmd.Start())
	peak := r.PeakAnonymous(cmd.Process.Pid, func() {
		if err := cmd.Wait(); err != nil {
			Failf("%s %q: %w\n%s", program, args, err, &stderr)
		}
	})
	return Cost{time.Since(start), cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime(), peak}
}

// Worker is a program that runs until it is stopped, or the rig ends.
type Worker struct {
	*teststack.Process
	HTTP string // the address of its metrics
}

// Spawn starts a worker, and does not wait for it.
func (r *Rig) Spawn(program string, args ...string) *Worker {
	w := &Worker{HTTP: teststack.FreeAddr()}
	log := filepath.Join(r.Dir, fmt.Sprintf("%03d-%s.log", len(*r.closers), program))
	w.Process = Must(teststack.Spawn(log, r.env, append([]string{filepath.Join(r.Programs, program), "--http", w.HTTP}, args...)...))
	r.atEnd(w.Kill)
	return w
}

// AwaitReady waits until the worker says that it is ready.
func (w *Worker) AwaitReady() {
	Check(w.Await(func() error {
		_, err := teststack.Fetch(w.HTTP, "/readyz")
		return err
	}))
}

// Serve starts a query worker for one collection, and waits until it serves.
func (r *Rig) Serve(name string, args ...string) *Worker {
	w := r.Spawn("query", append([]string{"--collection", name}, args...)...)
	w.AwaitReady()
	return w
}

// Ingester is an ingest worker for one collection.
type Ingester struct {
	*Worker
	segments *nats.Subscription
}

// Ingest starts an ingest worker, and does not wait for it.
func (r *Rig) Ingest(name string, args ...string) *Ingester {
	segments := Must(r.NATS.SubscribeSync(protocol.Subject(name, protocol.OpSegment)))
	Check(r.NATS.Flush())
	return &Ingester{r.Spawn("ingest", append(args, "--collection", name)...), segments}
}

// AwaitStored waits until the worker has announced segments up to end, for as long as it makes progress.
func (w *Ingester) AwaitStored(ctx context.Context, end client.Offsets) {
	for stored := (client.Offsets{}); !stored.Covers(end); {
		waiting, cancel := context.WithTimeout(ctx, teststack.Patience)
		msg, err := w.segments.NextMsgWithContext(waiting)
		cancel()
		if err != nil {
			Failf("segments reach %v of %v: %w\n%s", stored, end, err, w.Tail())
		}
		var s protocol.Segment
		Check(json.Unmarshal(msg.Data, &s))
		stored.Merge(client.Offsets{s.Partition: s.Next})
	}
}

// Stop ends the worker.
func (w *Ingester) Stop() { Check(errors.Join(w.Worker.Stop(), w.segments.Unsubscribe())) }
