package builder

import (
	"context"
	"errors"
	"sync"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/retry"
)

// droppedNames deletes what dropped collections have left: at once what an interrupted drop did, and after
// the grace period what a writer that outlived the drop did. Then it forgets the name.
type droppedNames struct {
	*builder
	cleaning sync.WaitGroup

	mu      sync.Mutex
	cancels map[string]context.CancelFunc // of the names in hand
}

// add starts on a name, or starts over if it is in hand.
func (d *droppedNames) add(ctx context.Context, name string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if cancel := d.cancels[name]; cancel != nil {
		cancel()
	}
	ctx, cancel := context.WithCancel(ctx)
	d.cancels[name] = cancel
	d.cleaning.Go(func() {
		defer cancel()
		d.cleanPatiently(ctx, name)
		pause.For(ctx, d.Grace)
		d.cleanPatiently(ctx, name)
		d.mu.Lock()
		defer d.mu.Unlock()
		if ctx.Err() == nil {
			delete(d.cancels, name)
		}
	})
}

func (d *droppedNames) cleanPatiently(ctx context.Context, name string) {
	_ = retry.Policy{First: d.Poll, Longest: d.cleanEvery()}.Do(ctx, func(err error) bool { // each failure is logged
		// ErrNotFound means that the catalog was deleted by hand, and nothing says whose the files are.
		if errors.Is(err, collection.ErrNotFound) || ctx.Err() != nil {
			return false
		}
		d.Logger.Warn("cannot clean up a dropped collection", "collection", name, "error", err)
		return true
	}, func() error { return d.cleanDropped(ctx, name) })
}

func (b *builder) cleanDropped(ctx context.Context, name string) error {
	return b.gate.Do(ctx, func() error { return collection.CleanDropped(ctx, b.Store, name) })
}
