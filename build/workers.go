package build

import (
	"context"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
)

// workers spreads loops over goroutines, and reports progress.
type workers struct {
	ctx      context.Context
	threads  int
	progress func(stage string, done float64)

	mu             sync.Mutex
	name           string
	from, to, done float64
}

// stage starts a part of the build, by whose end the given share of the whole is done.
func (w *workers) stage(name string, until float64) {
	w.name, w.from, w.to = name, w.to, until
	w.done = -1
	w.report(0)
}

// report says what share of the stage is done. Progress never goes back, though a stage has many loops.
func (w *workers) report(share float64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if done := w.from + share*(w.to-w.from); w.progress != nil && (done > w.done+0.001 || done == 1) {
		w.done = done
		w.progress(w.name, done)
	}
}

// ranges calls a function on runs of up to step numbers that cover 0 to n. Each goroutine gets a
// function of its own from start, so that it can keep memory between runs.
func (w *workers) ranges(n, step int, start func() func(low, high int) error) error {
	var next atomic.Int64
	g, ctx := errgroup.WithContext(w.ctx)
	for range min(w.threads, (n+step-1)/step) {
		g.Go(func() error {
			work := start()
			for ctx.Err() == nil {
				low := int(next.Add(int64(step))) - step
				if low >= n {
					return nil
				}
				if err := work(low, min(low+step, n)); err != nil {
					return err
				}
				w.report(float64(low) / float64(n))
				// Searches in the same process should not wait for the scheduler to preempt a build.
				runtime.Gosched()
			}
			return ctx.Err()
		})
	}
	return g.Wait()
}

// each is ranges for work that cannot fail, a number at a time.
func (w *workers) each(n, step int, start func() func(i int)) error {
	return w.ranges(n, step, func() func(int, int) error {
		work := start()
		return func(low, high int) error {
			for i := low; i < high; i++ {
				work(i)
			}
			return nil
		}
	})
}

func seeded(seed int) *rand.Rand { return rand.New(rand.NewPCG(uint64(seed), 0xca12)) }

// pick returns up to count distinct numbers below n, in random order.
func pick(n, count, seed int) []int {
	rng := seeded(seed)
	out := make([]int, min(n, count))
	for i := range out {
		low, high := i*n/len(out), (i+1)*n/len(out)
		out[i] = low + rng.IntN(high-low)
	}
	rng.Shuffle(len(out), func(a, b int) { out[a], out[b] = out[b], out[a] })
	return out
}
