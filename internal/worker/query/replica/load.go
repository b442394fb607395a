package replica

import (
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
)

// loadPlan says what to load, and why.
type loadPlan struct {
	version int64
	numbers []int
	// full means that the shards in service are not fit to serve, so any undamaged version will do.
	full bool
	// wake means that there are none although the worker takes requests, so every round trip counts.
	wake bool
}

// load is shards being opened, and brought near the end of the log, in the background.
type load struct {
	loadPlan
	cancel context.CancelFunc
	hurry  context.CancelFunc // ends its wait for a turn

	done    chan struct{} // closed once the rest is set
	started time.Time
	shards  []*shard
	err     error
}

func (r *Replica) startLoad(plan loadPlan) *load {
	ctx, cancel := context.WithCancel(r.ctx)
	waitCtx, hurry := context.WithCancel(ctx)
	l := &load{loadPlan: plan, cancel: cancel, hurry: hurry, done: make(chan struct{})}
	go func() {
		defer close(l.done)
		defer r.set.loading.Enter(waitCtx)()
		l.started = time.Now()
		l.shards, l.err = r.openVersion(ctx, l.version, l.numbers)
		if l.full && errors.Is(l.err, index.ErrCorrupt) {
			l.shards, l.err = openEach(ctx, l.numbers, func(ctx context.Context, n int) (*collection.Shard, error) {
				return r.source.Load(ctx, r.set.cfg.Cache, n)
			})
		}
		if l.err == nil {
			l.err = r.catchUp(ctx, l)
		}
	}()
	return l
}

const (
	// loadsAtOnce bounds the store requests and buffers of start-up, or of a burst of announcements.
	loadsAtOnce = 8
	// longestTurn is how long a load counts towards that. One that hangs must not shut out the others.
	longestTurn = 2 * time.Second
)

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
	// A wake has no finalCatchUp to keep short. It only has to be as fresh as polling would have left it.
	freshEnough = time.Second
)

func (r *Replica) catchUp(ctx context.Context, l *load) error {
	short := nearlyCaughtUp
	if l.wake {
		short = freshEnough
	}
	for range maxCatchUps {
		started := time.Now()
		err := r.source.Follow(ctx, sources(l.shards)...)
		if err != nil || time.Since(started) < short {
			return err
		}
	}
	return nil
}

// openVersion opens shards as a version has them, without later writes.
func (r *Replica) openVersion(ctx context.Context, version int64, numbers []int) ([]*shard, error) {
	return openEach(ctx, numbers, func(ctx context.Context, n int) (*collection.Shard, error) {
		return r.source.OpenShard(ctx, r.set.cfg.Cache, version, n)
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
