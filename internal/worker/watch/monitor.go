package watch

import (
	"context"
	"sync"
)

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
