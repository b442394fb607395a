package collection

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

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

// walker reads one partition's chain of segments in order. What it finds, or fails to find, counts
// only once the catalog has been checked.
type walker struct {
	c           *Collection
	cat         *Catalog
	partition   int
	shards      []int // whose records are read; nil means all
	next        int64
	budget      *semaphore.Weighted
	budgetBytes int64
	use         func(*segment) error
}

// step reads the next segment by name, and reports whether there was one.
func (w *walker) step(ctx context.Context) (bool, error) {
	s, err := w.c.readSegment(ctx, w.cat, w.partition, w.next, w.shards)
	if errors.Is(err, objectstore.ErrNotFound) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	return true, w.consume(s)
}

func (w *walker) consume(s *segment) error {
	w.next = s.End.Offset
	return w.use(s)
}

// walk reads at least the segments that were committed before the call. It tries byName of them
// before it lists the rest.
func (w *walker) walk(ctx context.Context, byName int) error {
	for range byName {
		if found, err := w.step(ctx); !found || err != nil {
			return err
		}
	}
	var listed []listedSegment
	err := retrying(ctx, func() (err error) {
		listed, err = w.c.listSegments(ctx, w.cat, w.partition, w.next)
		return err
	})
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
	if err != nil {
		return err
	}
	return ctx.Err()
}

// consumeFetched uses a fetched segment, after any that the listing missed before it.
func (w *walker) consumeFetched(ctx context.Context, f *fetch) error {
	for w.next < f.first {
		if found, err := w.step(ctx); err != nil {
			return err
		} else if !found {
			return w.missing()
		}
	}
	switch {
	case w.next > f.first: // left by a stalled writer
		return nil
	case errors.Is(f.err, objectstore.ErrNotFound):
		return w.missing()
	case f.err != nil:
		return f.err
	}
	return w.consume(f.segment)
}

func (w *walker) missing() error {
	return fmt.Errorf("segment %s: %w", w.cat.segmentKey(w.partition, w.next), errMissing)
}

type fetch struct {
	first, weight int64
	done          chan struct{}
	segment       *segment
	err           error
}

// readAhead fetches segments in parallel and yields them in order. The receiver must take them all,
// and release each one's weight.
func (w *walker) readAhead(ctx context.Context, listed []listedSegment) <-chan *fetch {
	fetches := make(chan *fetch, readAheadSegments)
	go func() {
		defer close(fetches)
		for _, l := range listed {
			weight := min(max(l.size, w.budgetBytes/readAheadSegments), w.budgetBytes)
			if w.budget.Acquire(ctx, weight) != nil {
				return
			}
			f := &fetch{first: l.first, weight: weight, done: make(chan struct{})}
			go func() {
				defer close(f.done)
				f.segment, f.err = w.c.readSegment(ctx, w.cat, w.partition, f.first, w.shards)
			}()
			fetches <- f
		}
	}()
	return fetches
}

// walkAll walks every partition from the given place, several at once. One partition's failure does
// not hold up the others.
func (c *Collection) walkAll(ctx context.Context, cache *Cache, cat *Catalog, from Positions, byName int, shards []int, use func(*segment) error) error {
	budget, furthest := semaphore.NewWeighted(cache.readAhead()), cat.furthestKnown()
	return inParallel(cat.LogPartitions(), func(p int) error {
		w := walker{c: c, cat: cat, partition: p, shards: shards, next: from.At(p).Offset, budget: budget, budgetBytes: cache.readAhead(), use: use}
		if err := w.walk(ctx, byName); err != nil {
			return err
		}
		if w.next < furthest.At(p).Offset { // a part was built from later segments
			return w.missing()
		}
		return nil
	})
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
