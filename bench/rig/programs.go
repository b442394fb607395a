package rig

import (
	"bytes"
	"cmp"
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
func (r *Rig) Command(ctx context.Context, program string, args ...string) (Cost, error) {
	var stderr bytes.Buffer
	cmd, start := teststack.Command(ctx, r.env, filepath.Join(r.Programs, program), args...), time.Now()
	cmd.Stderr = &stderr
	if err := cmd.Start(); err != nil {
		return Cost{}, err
	}
	peak, err := PeakAnonymous(cmd.Process.Pid, cmd.Wait)
	if err != nil {
		return Cost{}, fmt.Errorf("%s %q: %w\n%s", program, args, err, &stderr)
	}
	return Cost{time.Since(start), cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime(), peak}, nil
}

// Worker is a program that runs until it is stopped, or the rig ends.
type Worker struct {
	*teststack.Process
	HTTP string // the address of its metrics
}

// Spawn starts a worker, and does not wait for it.
func (r *Rig) Spawn(program string, args ...string) (w *Worker, err error) {
	w = &Worker{HTTP: teststack.FreeAddr()}
	log := filepath.Join(r.Dir, fmt.Sprintf("%03d-%s.log", len(*r.closers), program))
	w.Process, err = teststack.Spawn(log, r.env, append([]string{filepath.Join(r.Programs, program), "--http", w.HTTP}, args...)...)
	if err != nil {
		return nil, err
	}
	r.atEnd(w.Kill)
	return w, nil
}

// AwaitReady waits until the worker says that it is ready.
func (w *Worker) AwaitReady() error {
	return w.Await(func() error {
		_, err := teststack.Fetch(w.HTTP, "/readyz")
		return err
	})
}

// Serve starts a query worker for one collection, and waits until it serves.
func (r *Rig) Serve(name string, args ...string) (*Worker, error) {
	w, err := r.Spawn("query", append([]string{"--collection", name}, args...)...)
	if err != nil {
		return nil, err
	}
	return w, w.AwaitReady()
}

// Ingester is an ingest worker for one collection.
type Ingester struct {
	*Worker
	segments *nats.Subscription
	stored   client.Offsets
}

// Ingest starts an ingest worker, and does not wait for it.
func (r *Rig) Ingest(name string) (*Ingester, error) {
	segments, err := r.NATS.SubscribeSync(protocol.Subject(name, protocol.OpSegment))
	if err = cmp.Or(err, r.NATS.Flush()); err != nil {
		return nil, err
	}
	w, err := r.Spawn("ingest", "--collection", name)
	return &Ingester{w, segments, client.Offsets{}}, err
}

// AwaitStored waits until the worker has announced segments up to end, for as long as it makes progress.
func (w *Ingester) AwaitStored(ctx context.Context, end client.Offsets) error {
	for !w.stored.Covers(end) {
		waiting, cancel := context.WithTimeout(ctx, teststack.Patience)
		msg, err := w.segments.NextMsgWithContext(waiting)
		cancel()
		if err != nil {
			return fmt.Errorf("segments reach %v of %v: %w\n%s", w.stored, end, err, w.Tail())
		}
		var s protocol.Segment
		if err := json.Unmarshal(msg.Data, &s); err != nil {
			return err
		}
		w.stored.Merge(client.Offsets{s.Partition: s.Next})
	}
	return nil
}

// Stop ends the worker.
func (w *Ingester) Stop() error { return errors.Join(w.Worker.Stop(), w.segments.Unsubscribe()) }
