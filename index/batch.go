package index

import (
	"cmp"
	"context"
	"fmt"
	"runtime"
	"runtime/debug"
	"sync"
	"sync/atomic"
)

// SearchMany returns for each vector what [Index.Search] would, and uses [Query.Threads] cores to do so. If any
// search fails, it returns the error of the first.
func (x *Index) SearchMany(ctx context.Context, vectors [][]float32, q Query) ([][]Hit, error) {
	results := make([][]Hit, len(vectors))
	err := q.Spread(len(vectors), func(i int, q Query) (err error) {
		if results[i], err = x.Search(ctx, vectors[i], q); err != nil {
			return fmt.Errorf("query %d: %w", i, err)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return results, nil
}

// Spread calls search for each number below n, on [Query.Threads] goroutines, with a query that the goroutine may
// use. It starts no more calls once one has failed, and returns the error with the lowest number.
func (q Query) Spread(n int, search func(i int, q Query) error) error {
	errs := make([]error, n)
	traces := make([]Trace, max(min(cmp.Or(q.Threads, runtime.GOMAXPROCS(0)), n), 1))
	var taken atomic.Int64
	inParallel(len(traces), func(thread int) {
		own := q
		if q.Trace != nil {
			own.Trace = &traces[thread]
		}
		for i := int(taken.Add(1) - 1); i < n; i = int(taken.Add(1) - 1) {
			if errs[i] = search(i, own); errs[i] != nil {
				taken.Store(int64(n))
			}
		}
	})
	for i := 0; i < len(traces) && q.Trace != nil; i++ {
		q.Trace.add(traces[i])
	}
	return cmp.Or(errs...)
}

// inParallel calls work with 0 here, and with each other number below n on a goroutine of its own. A panic in any
// reaches the caller, who may recover from it, and by then none of them is reading the index.
func inParallel(n int, work func(thread int)) {
	var others sync.WaitGroup
	var panicked atomic.Value
	defer func() {
		others.Wait()
		if p := panicked.Load(); p != nil {
			panic(p)
		}
	}()
	for thread := 1; thread < n; thread++ {
		others.Go(func() {
			defer func() {
				if p := recover(); p != nil {
					panicked.Store(fmt.Sprintf("%v\n%s", p, debug.Stack()))
				}
			}()
			work(thread)
		})
	}
	work(0)
}
