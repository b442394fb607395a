package ingest

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/worker/watch"
	"github.com/cairn-search/cairn/stream"
)

const (
	// commitEvery is how far behind the store a lag monitor may be.
	commitEvery = 500 * time.Millisecond
	// rebalancePatience is longer than a rebalance of live members, who hear of one within a second.
	rebalancePatience = 2 * time.Second
)

// groupID returns a collection's consumer group. Each incarnation has its own.
func groupID(cat *collection.Catalog) string { return "cairn." + cat.Name + "." + cat.ID }

func (w *worker) group(cat *collection.Catalog) stream.Group {
	return stream.Group{ID: groupID(cat), Topic: cat.Topic, SessionTimeout: w.SessionTimeout}
}

// consume reads this worker's part of the topic until ctx ends.
//
// Joining a group takes seconds: Kafka holds an empty one open for more members, one with a dead member
// waits out its session, and a coordinator that is frozen never answers. So until the group has assigned them, this
// worker reads every partition. Others may be doing the same, and the store takes one copy.
func (f *feed) consume(ctx context.Context) {
	defer f.own(ctx, nil)
	stopTaking := f.readAll(ctx, 0)
	defer func() { stopTaking() }()
	joined := f.joining.Enter(ctx)
	defer joined()
	for ctx.Err() == nil {
		err := f.Kafka.Consume(ctx, f.group(f.c.Catalog()), func(generation context.Context, claims []*stream.Claim) {
			joined()
			stopTaking()
			var numbers []int
			for _, claim := range claims {
				numbers = append(numbers, claim.Partition)
			}
			f.own(ctx, numbers)
			f.commitOffsets(generation, claims)
			f.own(ctx, nil)
			stopTaking = f.readAll(ctx, rebalancePatience)
		})
		if err != nil && ctx.Err() == nil {
			f.stats.errors.Inc()
			f.log.Error("cannot join the consumer group", "error", err)
			pause.For(ctx, slowestRetry)
		}
	}
}

// readAll takes on every partition after a delay. Once stopTaking has returned it changes nothing more.
func (f *feed) readAll(ctx context.Context, delay time.Duration) (stopTaking func()) {
	return watch.Go(ctx, func(waiting context.Context) {
		for ; pause.For(waiting, delay); delay = slowestRetry {
			if count, err := f.Kafka.Partitions(waiting, f.Topic); err == nil {
				f.own(ctx, upTo(count))
				return
			}
		}
	})
}

func upTo(count int) []int {
	numbers := make([]int, count)
	for i := range numbers {
		numbers[i] = i
	}
	return numbers
}

// own makes these the partitions that are read. One that is read already goes on undisturbed. Calls
// must not overlap.
func (f *feed) own(ctx context.Context, numbers []int) {
	f.mu.Lock()
	lost := maps.Clone(f.owned)
	maps.DeleteFunc(f.owned, func(number int, _ *partition) bool { return !slices.Contains(numbers, number) })
	for _, number := range numbers {
		delete(lost, number)
		if f.owned[number] == nil {
			f.owned[number] = f.startPartition(ctx, number)
		}
	}
	f.mu.Unlock()
	for _, p := range lost {
		p.close()
	}
}

// storedIn returns the end of an owned partition's log, or -1 until that is known.
func (f *feed) storedIn(number int) int64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.owned[number].stored.Load()
}

// commitOffsets shows progress to Kafka's lag monitors until ctx ends. Nothing else reads it, so a
// failure only waits for the next try.
func (f *feed) commitOffsets(ctx context.Context, claims []*stream.Claim) {
	committed := slices.Repeat([]int64{-1}, len(claims))
	for ; ctx.Err() == nil; pause.For(ctx, commitEvery) {
		for i, claim := range claims {
			stored := f.storedIn(claim.Partition)
			if stored != committed[i] && claim.Commit(ctx, stored) == nil {
				committed[i] = stored
			}
		}
	}
}
