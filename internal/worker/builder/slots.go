package builder

import (
	"context"
	"runtime/debug"
	"sync"

	"github.com/cairn-search/cairn/internal/collection"
)

// Long builds each keep every core busy, so few run at once. That leaves places for the short ones.
const maxBuilds, maxLongBuilds = 8, 2

// slots let builds start as far as there is room. One that must wait holds up none that fits.
type slots struct {
	memory Memory

	mu           sync.Mutex
	builds, long int
	heap         int64
	left         chan struct{} // closed when a build leaves; nil while none waits
}

// withBuildSlot calls f once there is room for a build of a log that has these ends.
func (b *builder) withBuildSlot(ctx context.Context, j *job, ends collection.Positions, f func() error) error {
	d, err := j.demand(ends)
	if err != nil {
		return err
	}
	leave, err := b.slots.enter(ctx, d)
	if err != nil {
		return err
	}
	defer leave()
	if d.long {
		defer debug.FreeOSMemory() // the next may be hours away
	}
	return f()
}

// enter waits for room, and returns the function that gives it back.
func (s *slots) enter(ctx context.Context, d demand) (leave func(), _ error) {
	for {
		left := s.tryEnter(d)
		if left == nil {
			return func() { s.leave(d) }, nil
		}
		select {
		case <-left:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// tryEnter returns nil if there was room, and otherwise a channel that tells when to try again.
func (s *slots) tryEnter(d demand) <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	full := s.builds == maxBuilds || d.long && s.long == maxLongBuilds
	if full || s.memory > 0 && processBytes+s.heap+d.heap > s.memory.heap() {
		if s.left == nil {
			s.left = make(chan struct{})
		}
		return s.left
	}
	s.count(d, 1)
	return nil
}

func (s *slots) leave(d demand) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.count(d, -1)
	if s.left != nil {
		close(s.left)
		s.left = nil
	}
}

func (s *slots) count(d demand, n int) {
	s.builds += n
	s.heap += int64(n) * d.heap
	if d.long {
		s.long += n
	}
}
