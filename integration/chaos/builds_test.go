//go:build chaos

package chaos

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

// watchCatalogs fails the run if a partition stops, and counts what the builders publish, until the returned function
// is called. It looks several times for each build, and so misses few.
func (r *trial) watchCatalogs() (stop func()) {
	ctx, cancel := context.WithCancel(r.ctx)
	var wg sync.WaitGroup
	wg.Go(func() {
		for pause.For(ctx, 200*time.Millisecond) {
			for _, l := range r.loads() {
				l.checkRunning(ctx)
			}
			r.mu.Lock()
			r.builds.Observe(r.load.data.Catalog())
			r.mu.Unlock()
		}
	})
	return func() {
		cancel()
		wg.Wait()
	}
}

var errStopped = errors.New("a partition stopped, though Kafka lost nothing")

func (l *load) checkRunning(ctx context.Context) {
	cat, err := l.data.Refresh(ctx)
	if err == nil && len(cat.Stops) > 0 { // the store is one of the things that fail
		l.fail(fmt.Errorf("%w: %s", errStopped, cat.Stops[0].Reason))
	}
}

func (r *trial) built() collectiontest.Builds {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.builds
}

// awaitMerge requires deltas and a merge of them. In a short run, faults can hold the builders up for so long
// that the first merge is still to come.
func (r *trial) awaitMerge() {
	r.Helper()
	r.must(teststack.Eventually(func() error {
		if b := r.built(); r.ctx.Err() == nil && (b.Deltas == 0 || b.Merges == 0) {
			return fmt.Errorf("%d deltas and %d merges were published, so the run proves less than it should", b.Deltas, b.Merges)
		}
		return nil
	}))
}
