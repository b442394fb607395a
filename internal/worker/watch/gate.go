package watch

import (
	"context"
	"sync"
	"time"
)

const (
	// gateWidth opens thousands of collections in seconds from a distant store, and is within the
	// connections that the store's client keeps for reuse.
	gateWidth = 32
	// overdueAfter is many times what a few requests to a healthy store take.
	overdueAfter = time.Second
)

// Gate bounds the short tasks that are at the store at once, when thousands of collections each have one.
// A task that is overdue goes on but stops counting, so that those that hang cannot shut the others out.
type Gate struct{ places chan struct{} }

// NewGate returns an empty gate.
func NewGate() *Gate { return &Gate{places: make(chan struct{}, gateWidth)} }

// Do runs task when there is room, unless ctx ends first.
func (g *Gate) Do(ctx context.Context, task func() error) error {
	select {
	case g.places <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	leave := sync.OnceFunc(func() { <-g.places })
	defer leave()
	defer time.AfterFunc(overdueAfter, leave).Stop()
	return task()
}
