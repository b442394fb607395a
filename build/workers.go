package build

import (
	"cmp"
	"context"
	"runtime"
	"runtime/debug"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/internal/spill"
)

const (
	// encodeStep is how many rows a goroutine takes at once, in loops that encode or score each row once.
	// Like every step, it weighs the cost of taking a run against an even finish and a prompt
	// cancellation, and does not change the result.
	encodeStep = 256
	// progressStep is the least gain, as a share of the whole build, that is reported.
	progressStep = 0.001
	// nothingReported is below every share, so that the start of a stage is always reported.
	nothingReported = -1
)

// workers spreads loops over goroutines, and reports progress.
type workers struct {
	ctx     context.Context
	threads int
	// source is the snapshot that the rows come from, which may be empty. A disk error becomes its damage.
	source *snapshot.Data
	// arena has the large arrays. In the heap, the collector would keep each stage's long after the stage.
	arena    *spill.Arena
	progress func(stage string, done float64)

	mu   sync.Mutex
	name string
	// Shares of the whole build: where the stage starts and ends, and the last that it reported.
	from, to, done float64
}

// stage starts a part of the build, by whose end the given share of the whole is done.
func (w *workers) stage(name string, until float64) {
	w.name = name
	w.from, w.to = w.to, until
	w.done = nothingReported
	w.report(0)
}

// report says what share of the stage is done. Progress never goes back, though a stage has many loops.
func (w *workers) report(share float64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	done := w.from + share*(w.to-w.from)
	if w.progress != nil && (done > w.done+progressStep || done == 1) {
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
		g.Go(func() (err error) {
			defer w.source.Recover(debug.SetPanicOnFault(true), &err)
			work := start()
			for ctx.Err() == nil {
				low := int(next.Add(int64(step))) - step
				if low >= n {
					return nil
				}
				if err := cmp.Or(work(low, min(low+step, n)), w.arena.Err()); err != nil {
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

// eachWith is each for work that needs a linker or a reader. Each goroutine gets one of its own from newState.
func eachWith[S any](j *job, n, step int, newState func() S, work func(state S, i int)) error {
	return j.each(n, step, func() func(int) {
		state := newState()
		return func(i int) { work(state, i) }
	})
}
