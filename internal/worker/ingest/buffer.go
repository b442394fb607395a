package ingest

import (
	"context"
	"sync"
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

	mu    sync.Mutex
	taken int64
	freed chan struct{} // closed and replaced at each release
}

func newBuffer(size int64) *buffer { return &buffer{size: size, freed: make(chan struct{})} }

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
	for {
		ok, freed := s.try(n)
		if ok {
			return nil
		}
		select {
		case <-freed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// try takes n bytes, or returns a channel that is closed when it is worth trying again.
func (s *share) try(n int64) (ok bool, freed <-chan struct{}) {
	b := s.buffer
	b.mu.Lock()
	defer b.mu.Unlock()
	room := b.size - (b.taken - s.held)
	if s.held > 0 && s.held+n > room-room/spareOneIn {
		return false, b.freed
	}
	s.held += n
	b.taken += n
	return true, nil
}

func (s *share) release(n int64) {
	b := s.buffer
	b.mu.Lock()
	defer b.mu.Unlock()
	s.held -= n
	b.taken -= n
	close(b.freed)
	b.freed = make(chan struct{})
}
