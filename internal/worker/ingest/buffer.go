package ingest

import (
	"context"

	"github.com/cairn-search/cairn/internal/worker/watch"
)

// spareOneIn is the part of the room that a collection must leave to the others. One alone can still use
// most of the buffer, and three that are stuck leave room for a chunk or two.
const spareOneIn = 4

// buffer shares out the memory for encoded rows that wait for the store.
//
// A collection that cannot store its rows keeps what it has taken. So each may take only part of the room
// that the others leave, and one that holds nothing may take a chunk even when there is no room.
type buffer struct {
	size int64

	room  watch.Monitor
	taken int64
}

// share is one collection's part of the buffer.
type share struct {
	buffer *buffer
	queue  chan struct{} // partitions ask in order, or small chunks could keep a large one out
	held   int64         // guarded by the buffer's lock
}

func (b *buffer) newShare() *share { return &share{buffer: b, queue: make(chan struct{}, 1)} }

// acquire waits until the collection may hold n more bytes.
func (s *share) acquire(ctx context.Context, n int64) error {
	select {
	case s.queue <- struct{}{}:
		defer func() { <-s.queue }()
	case <-ctx.Done():
		return ctx.Err()
	}
	return s.buffer.room.Await(ctx, func() bool { return s.try(n) })
}

func (s *share) try(n int64) bool {
	room := s.buffer.size - (s.buffer.taken - s.held)
	if s.held > 0 && s.held+n > room-room/spareOneIn {
		return false
	}
	s.add(n)
	return true
}

func (s *share) add(n int64) {
	s.held += n
	s.buffer.taken += n
}

func (s *share) release(n int64) { s.buffer.room.Release(func() { s.add(-n) }) }
