package watch

import (
	"testing"
	"time"
)

func TestAHungCallerDoesNotKeepAGateShut(t *testing.T) {
	g := NewGate(1, time.Millisecond)
	leaveLate := g.Enter(t.Context())
	g.turn = time.Hour
	leave := g.Enter(t.Context())
	leaveLate()
	if len(g.places) != 1 {
		t.Error("leaving late took another's turn")
	}
	leave()
	leave()
	if len(g.places) != 0 {
		t.Error("the turn was not given back")
	}
}
