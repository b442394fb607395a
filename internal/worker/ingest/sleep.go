package ingest

import (
	"context"
	"slices"
	"time"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/worker/watch"
)

const (
	// While no more than fewAwake collections are awake, a newly found one starts awake too, since a
	// write is likely to follow. Beyond that, it sleeps as soon as it has caught up.
	fewAwake = 32
	// catchUpPatience is how long such a collection reads its backlog alone. After that it is worth
	// sharing with other workers.
	catchUpPatience = 10 * time.Second
	// catchUpCheck is how often it looks whether that is done, which costs no request.
	catchUpCheck = 20 * time.Millisecond
)

// awaitQuiet measures the lag at each poll until the collection can sleep, and returns where each
// partition ends. It returns nil if ctx ends first.
//
// It goes by the whole topic and not by what this worker reads. A member that left while other partitions
// were busy would be woken by them at once, and each time the group would have to settle again.
func (f *feed) awaitQuiet(ctx context.Context) []int64 {
	every := f.Poll
	if f.SleepAfter > 0 {
		every = min(every, f.SleepAfter)
	}
	var last []int64
	var since time.Time
	for ; ctx.Err() == nil; pause.For(ctx, every) {
		ends := f.measureLag(ctx)
		if ends == nil || !slices.Equal(ends, last) {
			last, since = ends, time.Now()
		} else if f.SleepAfter > 0 && time.Since(since) >= f.SleepAfter && f.canSleep(ctx, ends) {
			return ends
		}
	}
	return nil
}

func (f *feed) hasStops() bool { return len(f.c.Catalog().Stops) > 0 }

// canSleep reports whether the log in the store ends where the topic does, with no partition stopped.
func (f *feed) canSleep(ctx context.Context, ends []int64) bool {
	if f.hasStops() {
		return false
	}
	stored, err := f.c.Ends(ctx)
	return err == nil && f.prepareSleep(ctx, stored, ends)
}

// prepareSleep is canSleep for a log whose ends have just been read. A writer that died after its last segment
// may not have woken the builders, and once this worker sleeps nobody would.
func (f *feed) prepareSleep(ctx context.Context, stored collection.Positions, ends []int64) bool {
	return endAt(stored, ends) && !f.hasStops() && f.c.ClearIdleMark(ctx, stored) == nil
}

func endAt(stored collection.Positions, ends []int64) bool {
	for p, end := range ends {
		if stored.At(p).Offset != end {
			return false
		}
	}
	return true
}

// catchUp readies a newly found collection for sleep without joining its group, and returns where each
// partition ends. It returns nil if the collection needs to be awake, which is where failures are retried
// and reported.
func (f *feed) catchUp(ctx context.Context) []int64 {
	leave := f.starting.Enter(ctx)
	defer leave()
	// An outage must not wake every collection.
	for f.Kafka.Ping(ctx) != nil && pause.For(ctx, slowestRetry) {
	}
	ctx, cancel := context.WithTimeout(ctx, catchUpPatience)
	defer cancel()
	spans, err := f.Kafka.Offsets(ctx, f.Topic)
	if err != nil {
		return nil
	}
	stored, err := f.c.Ends(ctx)
	if err != nil {
		return nil
	}
	ends := endsOf(spans)
	for p := range ends {
		if f.checkTopic(ctx, p, stored.At(p)) != nil || stored.At(p).Offset == ends[p] && !f.unreplaced(ctx, p, stored.At(p)) {
			return nil
		}
	}
	if !endAt(stored, ends) {
		f.readUpTo(ctx, ends)
		if stored, err = f.c.Ends(ctx); err != nil {
			return nil
		}
	}
	if !f.prepareSleep(ctx, stored, ends) {
		return nil
	}
	return ends
}

// unreplaced reports whether a partition that has nothing to read still ends with the messages that were read.
func (f *feed) unreplaced(ctx context.Context, partition int, end collection.Position) bool {
	if end.Epoch == 0 {
		return true // checkTopic has done what can be done
	}
	_, err := f.newReader(partition, end).Fetch(ctx, 0)
	return err == nil
}

// readUpTo ingests every partition until the store has reached ends, a partition stops, or ctx ends.
func (f *feed) readUpTo(ctx context.Context, ends []int64) {
	f.loadModels(ctx)
	f.own(ctx, upTo(len(ends)))
	defer f.own(ctx, nil)
	for p, end := range ends {
		for f.storedIn(p) < end && !f.hasStops() && pause.For(ctx, catchUpCheck) {
		}
	}
}

// sleep waits until the topic has something past ends or needs looking at, or until ctx ends.
//
// Every worker watches all of a sleeping collection's partitions. So none is left unread, whichever
// workers die meanwhile.
func (w *worker) sleep(ctx context.Context, c *collection.Collection, ends []int64) {
	cat := c.Catalog()
	w.metrics.forgetTimes(cat.Name)
	w.awake.Add(-1)
	defer w.awake.Add(1)
	w.metrics.sleeping.Inc()
	defer w.metrics.sleeping.Dec()
	w.Logger.Debug("sleeping", "collection", cat.Name)

	if slices.ContainsFunc(ends, func(end int64) bool { return end > 0 }) {
		// This fails while other workers are in the group, and the last to leave does it for all.
		defer watch.Go(ctx, func(ctx context.Context) { _ = w.Kafka.Commit(ctx, w.group(cat), ends) })()
	}
	err := w.Kafka.Watch(ctx, cat.Topic, ends)
	if err != nil && ctx.Err() == nil {
		w.Logger.Info("waking to look at the topic", "collection", cat.Name, "reason", err)
	}
}
