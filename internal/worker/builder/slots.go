package builder

import (
	"context"

	"github.com/cairn-search/cairn/internal/worker/watch"
)

// Long builds each keep every core busy, so few run at once. That leaves places for the short ones.
const maxBuilds, maxLongBuilds = 8, 2

// slots let builds start as far as there is room. One that must wait holds up none that fits.
type slots struct {
	memory Memory

	room         watch.Monitor
	builds, long int
	heap         int64
}

// enter waits for room, and returns the function that gives it back.
func (s *slots) enter(ctx context.Context, d demand) (leave func(), err error) {
	err = s.room.Await(ctx, func() bool {
		if s.builds == maxBuilds || d.long && s.long == maxLongBuilds || s.memory > 0 && processBytes+s.heap+d.heap > s.memory.heap() {
			return false
		}
		s.count(d, 1)
		return true
	})
	return func() { s.room.Release(func() { s.count(d, -1) }) }, err
}

func (s *slots) count(d demand, n int) {
	s.builds += n
	s.heap += int64(n) * d.heap
	if d.long {
		s.long += n
	}
}
