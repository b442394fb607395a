package ingest

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/retry"
	"github.com/cairn-search/cairn/internal/worker/watch"
	"github.com/cairn-search/cairn/stream"
)

const (
	firstRetry   = 50 * time.Millisecond
	slowestRetry = 3 * time.Second
	// warnEvery keeps an outage visible in the log without a line for every retry.
	warnEvery = 10 * time.Second
)

// partition is one partition, for as long as this worker reads it.
type partition struct {
	*feed
	number       int
	log          *slog.Logger
	lag, stopped prometheus.Gauge
	stall        stall
	stored       atomic.Int64 // the end of the log in the store, or -1 until it is known
	stopReason   string       // the last one logged
	rejected     rejectRun    // the messages since the last call of run

	close func() // ends the reading, and waits for that
}

// startPartition ingests a partition until its close is called.
func (f *feed) startPartition(ctx context.Context, number int) *partition {
	labels := []string{f.Name, strconv.Itoa(number)}
	p := &partition{
		feed: f, number: number, log: f.log.With("partition", number),
		lag: f.metrics.lag.WithLabelValues(labels...), stopped: f.metrics.stopped.WithLabelValues(labels...),
	}
	p.stored.Store(-1)
	p.stall = stall{gauge: f.metrics.stalled.WithLabelValues(labels...), at: -1, since: time.Now()}
	p.close = watch.Go(ctx, func(ctx context.Context) {
		p.ingest(ctx)
		f.metrics.lag.DeleteLabelValues(labels...)
		f.metrics.stopped.DeleteLabelValues(labels...)
		f.metrics.stalled.DeleteLabelValues(labels...)
	})
	return p
}

func (p *partition) ingest(ctx context.Context) {
	for ctx.Err() == nil {
		// Whatever ends a run, the next starts from what the store holds.
		err := p.retry(ctx, "cannot find the end of the log", p.run)
		wait := firstRetry
		if stop, ok := errors.AsType[*stopError](err); ok {
			p.stop(ctx, stop.Stop)
			wait = slowestRetry
		} else if errors.Is(err, collection.ErrNotFound) || errors.Is(err, stream.ErrNoTopic) {
			wait = slowestRetry
		} else if ctx.Err() == nil && !errors.Is(err, errReopen) {
			p.log.Info("another worker has written to the partition; reading on from there")
		}
		pause.For(ctx, wait)
	}
}

// retry calls f until it succeeds, ctx ends, or it fails in a way that calling it again cannot cure.
// A missing topic is one: what comes back under its name must be checked before it is read.
func (p *partition) retry(ctx context.Context, what string, f func(context.Context) error) error {
	var logged time.Time
	return retry.Policy{First: firstRetry, Longest: slowestRetry}.Do(ctx, func(err error) bool {
		_, stopped := errors.AsType[*stopError](err)
		if stopped || ctx.Err() != nil || errors.Is(err, errReopen) || errors.Is(err, collection.ErrSuperseded) ||
			errors.Is(err, collection.ErrCleaned) || errors.Is(err, collection.ErrNotFound) || errors.Is(err, stream.ErrNoTopic) {
			return false
		}
		p.stats.errors.Inc()
		if time.Since(logged) > warnEvery {
			logged = time.Now()
			p.log.Warn(what+", and will keep trying", "error", err)
		}
		return true
	}, func() error { return f(ctx) })
}

// open finds the end of the log, and checks that the topic can be read on from there.
func (p *partition) open(ctx context.Context) (*collection.Writer, error) {
	leave := p.opening.Enter(ctx)
	defer leave()
	w, err := p.c.NewWriter(ctx, p.number)
	if err != nil {
		return nil, err
	}
	from := w.Position()
	p.stored.Store(from.Offset)
	return w, p.retry(ctx, "cannot read Kafka", func(ctx context.Context) error { return p.checkTopic(ctx, p.number, from) })
}

// run fetches, encodes and stores, each in its own goroutine, until one of them cannot go on.
func (p *partition) run(ctx context.Context) error {
	w, err := p.open(ctx)
	if err != nil {
		return err
	}
	from := w.Position()
	p.rejected = rejectRun{}

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	fetches, chunks := make(chan fetched), make(chan *chunk, maxChunks)
	var stages sync.WaitGroup
	var fetchErr error
	stages.Go(func() {
		defer close(fetches)
		fetchErr = p.fetch(ctx, from, fetches)
	})
	stages.Go(func() {
		defer close(chunks)
		p.encode(ctx, from, fetches, chunks)
	})
	// What was read before a stop is stored first.
	err = p.store(ctx, w, chunks)
	cancel()
	for c := range chunks {
		p.share.release(c.weight)
	}
	stages.Wait()
	return cmp.Or(err, fetchErr)
}
