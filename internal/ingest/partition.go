package ingest

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/stream"
)

const (
	firstRetry   = 50 * time.Millisecond
	slowestRetry = 3 * time.Second
	commitEvery  = 500 * time.Millisecond
)

// partition is this worker's turn at one partition.
type partition struct {
	*feed
	number       int
	log          *slog.Logger
	lag, stopped prometheus.Gauge
	stored       atomic.Int64 // the end of the log in the store, or -1 until it is known
	stopReason   string       // the last one logged
}

// own ingests a partition until it is taken away.
func (f *feed) own(ctx context.Context, claim *stream.Claim) {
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
		if stored := p.stored.Load(); stored != committed && claim.Commit(ctx, stored) == nil {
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
		if time.Since(logged) > 10*time.Second {
			logged = time.Now()
			p.log.Warn(what+", and will keep trying", "error", err)
		}
		pause.For(ctx, wait)
	}
}

// stopError means that reading on would lose rows or mix them up.
type stopError struct{ collection.Stop }

func (e *stopError) Error() string { return e.Reason }

// stopAt explains an offset that Kafka does not hold.
func stopAt(gap *stream.RangeError) error {
	stop := collection.Stop{Partition: gap.Partition, Offset: gap.Offset, Rewound: errors.Is(gap, stream.ErrPastEnd)}
	if stop.Rewound {
		stop.Reason = fmt.Sprintf("topic %s partition %d was read up to offset %d but then ended at %d, so it was "+
			"re-created or lost messages; export the collection and create it anew", gap.Topic, gap.Partition, gap.Offset, gap.End)
	} else {
		stop.Reason = fmt.Sprintf("gap in topic %s partition %d: ingest stands at offset %d but Kafka has trimmed it to start at %d; "+
			"run ingest with --skip-gaps to go on without those messages", gap.Topic, gap.Partition, gap.Offset, gap.Start)
	}
	return &stopError{stop}
}

// stop tells the operator, through the catalog so that it outlives this worker.
func (p *partition) stop(ctx context.Context, stop collection.Stop) {
	p.stopped.Set(1)
	if stop.Reason != p.stopReason {
		p.stopReason = stop.Reason
		p.log.Error("partition stopped", "reason", stop.Reason)
	}
	if old, ok := p.c.Catalog().Stopped(p.number); ok && old.Reason == stop.Reason {
		return
	}
	if p.retry(ctx, "cannot record the stop", func(ctx context.Context) error { return p.c.MarkStopped(ctx, stop) }) == nil {
		protocol.AnnounceCatalog(p.NATS, p.Name)
	}
}

// resume withdraws a stop, once the partition can be read again.
func (p *partition) resume(ctx context.Context) error {
	p.stopped.Set(0)
	if _, ok := p.c.Catalog().Stopped(p.number); !ok {
		return nil
	}
	if err := p.c.MarkRunning(ctx, p.number); err != nil {
		return err
	}
	p.log.Info("partition resumed")
	protocol.AnnounceCatalog(p.NATS, p.Name)
	return nil
}

// run fetches, encodes and stores, each in its own goroutine, until one of them cannot go on.
func (p *partition) run(ctx context.Context) error {
	w, err := p.c.NewWriter(ctx, p.number)
	if err != nil {
		return err
	}
	from := w.Position()
	p.stored.Store(from.Offset)
	// A topic that has been rewound will grow past our offset again, with other messages.
	if stop, ok := p.c.Catalog().Stopped(p.number); ok && stop.Rewound && !p.SkipGaps {
		return &stopError{stop}
	}
	// Other failures, such as having no right to read the settings, need not keep us from the messages.
	if _, err := p.Kafka.Describe(ctx, p.Topic); errors.Is(err, stream.ErrCompacted) {
		return &stopError{collection.Stop{Partition: p.number, Offset: from.Offset, Reason: err.Error()}}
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
	if stages.Wait(); err != nil {
		return err
	}
	return fetchErr
}
