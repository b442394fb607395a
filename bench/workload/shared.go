package workload

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/cairn-search/cairn/bench/rig"
	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/benchkit"
	"github.com/cairn-search/cairn/internal/pause"
)

// mainCollection is the name of a workload's only collection.
const mainCollection = "main"

func mib(bytes int64) float64 { return float64(bytes) / (1 << 20) }

// inParallel does count jobs, some at once, until one fails.
func inParallel(ctx context.Context, count, atOnce int, do func(ctx context.Context, n int) error) error {
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(atOnce)
	for n := 0; n < count && groupCtx.Err() == nil; n++ {
		group.Go(func() error { return do(groupCtx, n) })
	}
	return cmp.Or(group.Wait(), ctx.Err())
}

// sleep waits, unless the context ends first.
func sleep(ctx context.Context, length time.Duration) error {
	pause.For(ctx, length)
	return ctx.Err()
}

// rowRand returns a generator that depends only on a row's number.
func rowRand(row int) *rand.Rand {
	// Generators with adjacent seeds start alike, so the number is spread over all the bits too.
	const goldenRatio = 0x9e3779b97f4a7c15
	return rand.New(rand.NewPCG(uint64(row), uint64(row)*goldenRatio))
}

// withFields returns a set's rows, each with a generated string, float, list and time.
func withFields(set *benchkit.Set) benchkit.Rows {
	rows, start := set.Rows(), time.Date(2024, 1, 1, 0, 0, 0, 0, time.FixedZone("", 7200))
	rows.FieldsOf = func(row int) map[string]any {
		rng := rowRand(row)
		return map[string]any{
			"colour": "c" + strconv.Itoa(rng.IntN(10)), "price": rng.Float64(), "tags": []int{rng.IntN(100), rng.IntN(100)},
			"at": start.Add(time.Duration(row) * time.Second).Format(time.RFC3339),
		}
	}
	return rows
}

// runOfRows returns count of a set's rows from the first on, going round the set.
func runOfRows(set *benchkit.Set, first, count int) []client.Row {
	rows := make([]client.Row, count)
	for i := range rows {
		n := (first + i) % set.Base.Len()
		rows[i] = client.Row{ID: strconv.Itoa(n), Vector: set.Base.At(n)}
	}
	return rows
}

// searchFor sends the nth of a set's queries, going round them.
func searchFor(ctx context.Context, r *rig.Rig, set *benchkit.Set, name string, n int) error {
	reply, err := r.Client.Search(ctx, name, client.Query{Vector: set.Queries[n%len(set.Queries)]})
	if err == nil && len(reply.Results[0].Hits) == 0 {
		err = fmt.Errorf("a search of %s has no hits", name)
	}
	return err
}

// writeAndSearch writes rows, and then makes a search that waits for them.
func writeAndSearch(ctx context.Context, r *rig.Rig, name string, rows []client.Row) error {
	receipt, err := r.Client.Put(ctx, name, rows)
	if err == nil {
		_, err = r.Client.Search(ctx, name, client.Query{Vector: rows[0].Vector, After: receipt})
	}
	return err
}

// residentAfter returns a worker's resident memory after many different queries. A set's own are too few to reach every
// part of an index, so these are rows from all over the set. It also returns their rate.
func residentAfter(ctx context.Context, r *rig.Rig, w *rig.Worker, set *benchkit.Set, queries int) (resident int64, qps float64, _ error) {
	vectors := make([][]float32, min(queries, set.Base.Len()))
	for i := range vectors {
		vectors[i] = set.Base.At(i * set.Base.Len() / len(vectors))
	}
	start := time.Now()
	if _, err := r.Client.Search(ctx, mainCollection, client.Query{Vectors: vectors}); err != nil {
		return 0, 0, err
	}
	used, err := rig.MemoryOf(w.PID())
	return used.Resident, float64(len(vectors)) / time.Since(start).Seconds(), err
}
