package builder

import (
	"context"
	"errors"
	"sync"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/pause"
)

// droppedNames deletes what dropped collections have left: at once what an interrupted drop did, and after
// the grace period what a writer that outlived the drop did. Then it forgets the name.
type droppedNames struct {
	*builder
	cleaning sync.WaitGroup

	mu sync.Mutex
	// again has the names in hand, and whether each has been added since its last clean-up began.
	again map[string]bool
}

func (d *droppedNames) add(ctx context.Context, name string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if _, inHand := d.again[name]; !inHand {
		d.cleaning.Go(func() { d.run(ctx, name) })
	}
	d.again[name] = true
}

func (d *droppedNames) run(ctx context.Context, name string) {
	for {
		d.mu.Lock()
		fresh := d.again[name]
		d.again[name] = false
		d.mu.Unlock()

		// ErrNotFound means that the catalog was deleted by hand, and nothing says whose the files are.
		err := d.cleanDropped(ctx, name)
		for err != nil && !errors.Is(err, collection.ErrNotFound) && ctx.Err() == nil {
			d.Logger.Warn("cannot clean up a dropped collection", "collection", name, "error", err)
			pause.For(ctx, d.cleanEvery())
			err = d.cleanDropped(ctx, name)
		}
		if !fresh && d.forget(name) || !pause.For(ctx, d.Grace) {
			return
		}
	}
}

// forget reports whether it could, which is unless the name has been added again.
func (d *droppedNames) forget(name string) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.again[name] {
		return false
	}
	delete(d.again, name)
	return true
}

func (b *builder) cleanDropped(ctx context.Context, name string) error {
	return b.gate.Do(ctx, func() error { return collection.CleanDropped(ctx, b.Store, name) })
}
