package collection

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/cairn-search/cairn/internal/collection/segment"
	"github.com/cairn-search/cairn/objectstore"
)

const (
	parallelRequests = 16
	// Segments that are fetched ahead share a budget of bytes, which under a memory limit is a share of that.
	// Each counts as at least a fixed share of the budget, which also bounds the requests in flight.
	minReadAhead, maxReadAhead, memoryPerReadAhead = 16 << 20, 64 << 20, 4
	readAheadSegments                              = 64
	// A reader that is nearly up to date finds the few new segments by name, without a listing.
	segmentsByName = 3
)

// LogReader reads each partition's chain of segments in order. What it finds, or fails to find, counts only once
// the catalog has been read again: see Shard.confirm.
type LogReader struct {
	c        *Collection
	cat      *Catalog
	shards   []int // whose records are read; nil means all
	byName   int   // how many segments to try by name before listing the rest
	furthest Positions

	budget      *semaphore.Weighted // of the segments that are fetched ahead, in all partitions
	budgetBytes int64
}

// NewLogReader returns a reader of some shards' records, as of a catalog. Nil means all.
func (c *Collection) NewLogReader(cache *Cache, cat *Catalog, shards []int) *LogReader {
	return &LogReader{
		c: c, cat: cat, shards: shards, furthest: cat.furthestKnown(),
		budget: semaphore.NewWeighted(cache.readAhead), budgetBytes: cache.readAhead,
	}
}

// WalkAll walks every partition from a place, several at once. One partition's failure does not hold up the others.
func (l *LogReader) WalkAll(ctx context.Context, from Positions, use func(*segment.Segment) error) error {
	return inParallel(l.cat.LogPartitions(), func(p int) error { return l.Walk(ctx, p, from.At(p).Offset, use) })
}

// Walk passes use a partition's segments from an offset on: at least those that were committed before the call.
func (l *LogReader) Walk(ctx context.Context, partition int, from int64, use func(*segment.Segment) error) error {
	w := walker{l, partition, from, use}
	err := w.walk(ctx)
	if err == nil && w.next < l.furthest.At(partition).Offset { // a part was built from later segments
		return w.missing()
	}
	return err
}

// walker is a LogReader's place in one partition.
type walker struct {
	*LogReader
	partition int
	next      int64
	use       func(*segment.Segment) error
}

// step reads the next segment by name, and reports whether there was one.
func (w *walker) step(ctx context.Context) (bool, error) {
	return w.consume(w.cat.Segment(w.partition, w.next).Read(ctx, w.c.store, w.shards))
}

func (w *walker) consume(s *segment.Segment, err error) (found bool, _ error) {
	if errors.Is(err, objectstore.ErrNotFound) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	w.next = s.End.Offset
	return true, w.use(s)
}

func (w *walker) walk(ctx context.Context) error {
	for range w.byName {
		if found, err := w.step(ctx); !found || err != nil {
			return err
		}
	}
	listed, err := w.c.ListSegments(ctx, w.partition, w.next)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	for f := range w.readAhead(ctx, listed) {
		<-f.done
		if err == nil {
			if err = w.consumeFetched(ctx, f); err != nil {
				cancel()
			}
		}
		w.budget.Release(f.weight)
	}
	return cmp.Or(err, ctx.Err())
}

// consumeFetched uses a fetched segment, after any that the listing missed before it. It passes over one that
// starts inside another, which a stalled writer has left.
func (w *walker) consumeFetched(ctx context.Context, f *fetch) (err error) {
	for found := false; err == nil && w.next <= f.first; {
		if w.next < f.first {
			found, err = w.step(ctx)
		} else {
			found, err = w.consume(f.segment, f.err)
		}
		if !found && err == nil {
			return w.missing()
		}
	}
	return err
}

func (w *walker) missing() error {
	return fmt.Errorf("segment %s: %w", w.cat.Segment(w.partition, w.next).Key, ErrMissing)
}

type fetch struct {
	first, weight int64
	done          chan struct{}
	segment       *segment.Segment
	err           error
}

// readAhead fetches segments in parallel and yields them in order. The receiver must take them all,
// and release each one's weight.
func (w *walker) readAhead(ctx context.Context, listed []ListedSegment) <-chan *fetch {
	fetches := make(chan *fetch, readAheadSegments)
	go func() {
		defer close(fetches)
		for _, l := range listed {
			weight := min(max(l.size, w.budgetBytes/readAheadSegments), w.budgetBytes)
			if w.budget.Acquire(ctx, weight) != nil {
				return
			}
			f := &fetch{first: l.First, weight: weight, done: make(chan struct{})}
			go func() {
				defer close(f.done)
				f.segment, f.err = l.Read(ctx, w.c.store, w.shards)
			}()
			fetches <- f
		}
	}()
	return fetches
}

// inParallel calls f for 0 to n-1, several at once, and joins the errors.
func inParallel(n int, f func(int) error) error {
	errs := make([]error, n)
	var g errgroup.Group
	g.SetLimit(parallelRequests)
	for i := range n {
		g.Go(func() error {
			errs[i] = f(i)
			return nil
		})
	}
	return errors.Join(g.Wait(), errors.Join(errs...))
}
