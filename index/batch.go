package index

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"runtime"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
)

// SearchMany returns for each vector what [Index.Search] would, and uses [Query.Threads] cores to do so. If any
// search fails, it returns the error of the first.
func (x *Index) SearchMany(ctx context.Context, vectors [][]float32, q Query) ([][]Hit, error) {
	results, errs := spread(vectors, q, func(vector []float32, q Query) ([]Hit, error) { return x.Search(ctx, vector, q) })
	for i, err := range errs {
		if err != nil {
			return nil, fmt.Errorf("query %d: %w", i, err)
		}
	}
	return results, nil
}

// hitsAtOnce bounds the hits that [Shards.SearchMany] finds ahead of its caller, which then take a few megabytes.
const hitsAtOnce = 4 * MaxK

// SearchMany is [Index.SearchMany] over all the shards. It yields for each vector in order what [Shards.Search]
// returns, so one that fails does not stop the others.
func (s Shards) SearchMany(ctx context.Context, vectors [][]float32, q Query) iter.Seq2[int, iter.Seq2[Hit, error]] {
	return func(yield func(int, iter.Seq2[Hit, error]) bool) {
		each := max(cmp.Or(q.K, DefaultK), len(q.OnlyGroups)) * max(q.GroupSize, 1)
		done := 0
		for some := range slices.Chunk(vectors, max(hitsAtOnce/max(each, 1), 1)) {
			found, errs := spread(some, q, func(vector []float32, q Query) ([]candidate, error) { return s.find(ctx, vector, &q) })
			for i := range some {
				hits := func(yield func(Hit, error) bool) { complete(found[i], errs[i], &q, yield) }
				if !yield(done+i, hits) {
					return
				}
			}
			done += len(some)
		}
	}
}

// spread runs a search for each vector, on q.Threads goroutines.
func spread[R any](vectors [][]float32, q Query, search func([]float32, Query) (R, error)) ([]R, []error) {
	results, errs := make([]R, len(vectors)), make([]error, len(vectors))
	traces := make([]Trace, max(min(cmp.Or(q.Threads, runtime.GOMAXPROCS(0)), len(vectors)), 1))
	var taken atomic.Int64
	inParallel(len(traces), func(thread int) {
		var trace Trace
		own := q
		own.Trace = &trace
		for i := taken.Add(1) - 1; i < int64(len(vectors)); i = taken.Add(1) - 1 {
			results[i], errs[i] = search(vectors[i], own)
		}
		traces[thread] = trace
	})
	for i := 0; i < len(traces) && q.Trace != nil; i++ {
		q.Trace.add(traces[i])
	}
	return results, errs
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
