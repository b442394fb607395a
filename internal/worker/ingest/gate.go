package ingest

import (
	"context"
	"sync"
	"time"
)

// How many collections or partitions may be at each step, when thousands start or wake at once, and how
// long one of them keeps its turn.
const (
	// Catching up is a dozen small requests, mostly spent waiting.
	maxStarting, startingTurn = 16, 5 * time.Second
	// A write to a sleeping collection waits for its partition to be opened, so a turn is short.
	maxOpening, openingTurn = 64, 500 * time.Millisecond
	// A join holds a connection for 3 s on a broker with default settings. Reading does not wait for it.
	maxJoining, joiningTurn = 32, 5 * time.Second
)

// gate bounds how many callers are at some step. One that outstays its turn goes on, but is no longer
// counted, so that hung requests cannot keep the gate shut.
type gate struct {
	inside chan struct{}
	turn   time.Duration
}

func newGate(size int, turn time.Duration) *gate {
	return &gate{inside: make(chan struct{}, size), turn: turn}
}

// enter waits for a turn, or for ctx to end. Leave may be called more than once.
func (g *gate) enter(ctx context.Context) (leave func()) {
	select {
	case g.inside <- struct{}{}:
	case <-ctx.Done():
		return func() {}
	}
	free := sync.OnceFunc(func() { <-g.inside })
	timer := time.AfterFunc(g.turn, free)
	return func() {
		timer.Stop()
		free()
	}
}
