package rig

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/cairn-search/cairn/internal/pause"
)

// Quantile returns the least of some values that a share of them do not exceed, or zero if there are none.
func Quantile[T cmp.Ordered](values []T, share float64) (value T) {
	if len(values) == 0 {
		return value
	}
	return slices.Sorted(slices.Values(values))[int(math.Ceil(share*float64(len(values))))-1]
}

// Latencies are the times of some calls.
type Latencies []time.Duration

// String gives three cells of a table: p50, p99 and the longest.
func (l Latencies) String() string {
	ms := func(share float64) float64 { return 1000 * Quantile(l, share).Seconds() }
	return fmt.Sprintf("%.2f ms\t%.2f ms\t%.2f ms", ms(0.5), ms(0.99), ms(1))
}

// Steady is calls that start at a fixed rate, however long the earlier ones take.
type Steady struct {
	PerSecond int
	Call      func(n int)
	// Latencies are those of the last [Rig.During]. They run from when a call was due, so a stall counts against every call
	// that it held up.
	Latencies Latencies

	calls int
	mu    sync.Mutex
}

// During makes steady calls for as long as do runs, and then waits for them to end.
func (r *Rig) During(do func(), all ...*Steady) {
	group := r.NewGroup()
	running, stop := context.WithCancel(r.Ctx)
	for _, s := range all {
		s.Latencies = nil
		group.Go(func() {
			for next := time.Now(); pause.For(running, time.Until(next)); next = next.Add(time.Second / time.Duration(s.PerSecond)) {
				n, due := s.calls, next
				s.calls++
				group.Go(func() { s.call(n, due) })
			}
		})
	}
	group.Go(func() {
		defer stop()
		do()
	})
	group.Wait()
}

func (s *Steady) call(n int, due time.Time) {
	s.Call(n)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.Latencies = append(s.Latencies, time.Since(due))
}

// Sleep waits, and fails if the rig's context ends first.
func (r *Rig) Sleep(length time.Duration) {
	pause.For(r.Ctx, length)
	Check(context.Cause(r.Ctx))
}
