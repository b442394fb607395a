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

// Gate bounds how many callers are at some step, when thousands of collections come to it at once. One that
// outstays its turn goes on but stops counting, so that those that hang cannot shut the others out.
type Gate struct {
	places chan struct{}
	turn   time.Duration
}

// NewGate returns an empty gate with so many places.
func NewGate(places int, turn time.Duration) *Gate {
	return &Gate{places: make(chan struct{}, places), turn: turn}
}

// NewStoreGate returns a gate for tasks of a few requests to the store.
func NewStoreGate() *Gate { return NewGate(gateWidth, overdueAfter) }

// Enter waits for a place, or for ctx to end. Leave may be called more than once.
func (g *Gate) Enter(ctx context.Context) (leave func()) {
	select {
	case g.places <- struct{}{}:
	case <-ctx.Done():
		return func() {}
	}
	free := sync.OnceFunc(func() { <-g.places })
	timer := time.AfterFunc(g.turn, free)
	return func() {
		timer.Stop()
		free()
	}
}

// Do runs task when there is room, unless ctx ends first.
func (g *Gate) Do(ctx context.Context, task func() error) error {
	defer g.Enter(ctx)()
	if err := ctx.Err(); err != nil {
		return err
	}
	return task()
}

// Monitor guards room that a worker's collections share, such as memory. Waiters are not queued, so one that asks for
// much holds up none that fits. The zero value is ready for use.
type Monitor struct {
	mu      sync.Mutex
	changed chan struct{} // nil while nobody waits
}

// Await calls take, under the lock, until it succeeds or ctx ends.
func (m *Monitor) Await(ctx context.Context, take func() bool) error {
	for m.mu.Lock(); !take(); m.mu.Lock() {
		if m.changed == nil {
			m.changed = make(chan struct{})
		}
		changed := m.changed
		m.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	m.mu.Unlock()
	return nil
}

// Release calls giveBack under the lock, and has the waiters try again.
func (m *Monitor) Release(giveBack func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	giveBack()
	if m.changed != nil {
		close(m.changed)
		m.changed = nil
	}
}
