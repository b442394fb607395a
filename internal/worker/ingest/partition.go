package ingest

import (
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
	"github.com/cairn-search/cairn/stream"
)

const (
	firstRetry   = 50 * time.Millisecond
	slowestRetry = 3 * time.Second
	commitEvery  = 500 * time.Millisecond
	// warnEvery keeps an outage visible in the log without a line for every retry.
	warnEvery = 10 * time.Second
)

// partition is one partition, for as long as the consumer group assigns it to this worker.
type partition struct {
	*feed
	number       int
	log          *slog.Logger
	lag, stopped prometheus.Gauge
	stored       atomic.Int64 // the end of the log in the store, or -1 until it is known
	stopReason   string       // the last one logged
}

// ingestPartition ingests a partition until it is taken away.
func (f *feed) ingestPartition(ctx context.Context, claim *stream.Claim) {
	labels := []string{f.Name, strconv.Itoa(claim.Partition)}
	p := &partition{
		feed: f, number: claim.Partition, log: f.log.With("partition", claim.Partition),
		lag: f.metrics.lag.WithLabelValues(labels...), stopped: f.metrics.stopped.WithLabelValues(labels...),
	}
	p.stored.Store(-1)
	f.mu.Lock()
	f.owned[p.number] = p
	f.mu.Unlock()
	var committing sync.WaitGroup
	committing.Go(func() { p.commitOffsets(ctx, claim) })

	for ctx.Err() == nil {
		// Whatever ends a run, the next starts from what the store holds.
		err := p.retry(ctx, "cannot find the end of the log", p.run)
		if stop, ok := errors.AsType[*stopError](err); ok {
			p.stop(ctx, stop.Stop)
			pause.For(ctx, slowestRetry)
		} else if errors.Is(err, collection.ErrNotFound) {
			pause.For(ctx, slowestRetry)
		} else if ctx.Err() == nil {
			p.log.Info("another worker has written to the partition; reading on from there")
			pause.For(ctx, firstRetry)
		}
	}

	committing.Wait()
	f.mu.Lock()
	defer f.mu.Unlock()
	delete(f.owned, p.number)
	f.metrics.lag.DeleteLabelValues(labels...)
	f.metrics.stopped.DeleteLabelValues(labels...)
}

// commitOffsets shows progress to Kafka's lag monitors. Nothing else reads it, so a failure only waits for the next try.
func (p *partition) commitOffsets(ctx context.Context, claim *stream.Claim) {
	for committed := int64(-1); ctx.Err() == nil; pause.For(ctx, commitEvery) {
		stored := p.stored.Load()
		if stored == committed {
			continue
		}
		if err := claim.Commit(ctx, stored); err == nil {
			committed = stored
		}
	}
}

// retry calls f until it succeeds, ctx ends, or it fails in a way that calling it again cannot cure.
func (p *partition) retry(ctx context.Context, what string, f func(context.Context) error) error {
	var logged time.Time
	for wait := firstRetry; ; wait = min(2*wait, slowestRetry) {
		err := f(ctx)
		_, stopped := errors.AsType[*stopError](err)
		if err == nil || stopped || ctx.Err() != nil || errors.Is(err, collection.ErrSuperseded) ||
			errors.Is(err, collection.ErrCleaned) || errors.Is(err, collection.ErrNotFound) {
			return err
		}
		p.stats.errors.Inc()
		if time.Since(logged) > warnEvery {
			logged = time.Now()
			p.log.Warn(what+", and will keep trying", "error", err)
		}
		pause.For(ctx, wait)
	}
}

// run fetches, encodes and stores, each in its own goroutine, until one of them cannot go on.
func (p *partition) run(ctx context.Context) error {
	w, err := p.c.NewWriter(ctx, p.number)
	if err != nil {
		return err
	}
	from := w.Position()
	p.stored.Store(from.Offset)
	if err := p.checkTopic(ctx, from); err != nil {
		return err
	}

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	fetches, chunks := make(chan fetched), make(chan *chunk, maxChunks)
	var stages sync.WaitGroup
	var fetchErr error
	stages.Go(func() {
		defer close(fetches)
		fetchErr = p.fetch(ctx, from.Offset, fetches)
	})
	stages.Go(func() {
		defer close(chunks)
		p.encode(ctx, from, fetches, chunks)
	})
	// What was read before a stop is stored first.
	err = p.store(ctx, w, chunks)
	cancel()
	for c := range chunks {
		p.buffer.Release(c.weight)
	}
	stages.Wait()
	if err != nil {
		return err
	}
	return fetchErr
}
