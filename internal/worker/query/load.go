package query

import (
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
)

// load is shards being opened, and brought near the end of the log, in the background.
type load struct {
	version int64
	// full means that every shard is loaded because none is fit to serve, so any undamaged version will do.
	full    bool
	started time.Time
	cancel  context.CancelFunc

	done   chan struct{} // closed once the rest is set
	shards []*shard
	err    error
}

func (c *served) startLoad(version int64, numbers []int, full bool) *load {
	ctx, cancel := context.WithCancel(c.ctx)
	l := &load{version: version, full: full, started: time.Now(), cancel: cancel, done: make(chan struct{})}
	go func() {
		defer close(l.done)
		l.shards, l.err = c.openVersion(ctx, version, numbers)
		if full && errors.Is(l.err, index.ErrCorrupt) {
			l.shards, l.err = openEach(ctx, numbers, func(ctx context.Context, n int) (*collection.Shard, error) {
				return c.source.Load(ctx, c.worker.cache, n)
			})
		}
		if l.err == nil {
			l.err = c.catchUp(ctx, l.shards)
		}
	}()
	return l
}

// abandon ends the load and gives up its references.
func (l *load) abandon() {
	l.cancel()
	<-l.done
	releaseAll(l.shards)
}

const (
	shardsAtOnce = 4
	// A load ends with finalCatchUp, during which no new write becomes searchable. To keep that short,
	// the load first reads the log in passes, each of which has only what arrived during the one before:
	// say 4 s, then 300 ms, then 20 ms. It stops after a pass shorter than nearlyCaughtUp, or after
	// maxCatchUps if writes come so fast that the passes do not shrink.
	nearlyCaughtUp = 50 * time.Millisecond
	maxCatchUps    = 5
)

func (c *served) catchUp(ctx context.Context, shards []*shard) error {
	for range maxCatchUps {
		started := time.Now()
		err := c.source.Follow(ctx, sources(shards)...)
		if err != nil || time.Since(started) < nearlyCaughtUp {
			return err
		}
	}
	return nil
}

// openVersion opens shards as a version has them, without later writes.
func (c *served) openVersion(ctx context.Context, version int64, numbers []int) ([]*shard, error) {
	return openEach(ctx, numbers, func(ctx context.Context, n int) (*collection.Shard, error) {
		return c.source.OpenShard(ctx, c.worker.cache, version, n)
	})
}

// openEach opens all the shards or none.
func openEach(ctx context.Context, numbers []int, open func(context.Context, int) (*collection.Shard, error)) ([]*shard, error) {
	shards := make([]*shard, len(numbers))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(shardsAtOnce)
	for i, n := range numbers {
		group.Go(func() error {
			s, err := open(ctx, n)
			if err == nil {
				shards[i] = newShard(s)
			}
			return err
		})
	}
	if err := group.Wait(); err != nil {
		releaseAll(slices.DeleteFunc(shards, func(s *shard) bool { return s == nil }))
		return nil, err
	}
	return shards, nil
}

// isPermanent reports whether an error is about what the store holds, so that a retry would meet it again.
func isPermanent(err error) bool {
	return errors.Is(err, index.ErrCorrupt) || errors.Is(err, index.ErrNewerFormat)
}
