package workload

import (
	"math/rand/v2"
	"strconv"
	"time"

	"github.com/cairn-search/cairn/bench/rig"
	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/benchkit"
)

// mainCollection is the name of a workload's only collection.
const mainCollection = "main"

func mib(bytes int64) float64 { return float64(bytes) / (1 << 20) }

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

// searchFor sends the nth of the set's queries, going round them.
func (w *onSet) searchFor(name string, n int) {
	reply := rig.Must(w.Client.Search(w.Ctx, name, client.Query{Vector: w.set.Queries[n%len(w.set.Queries)]}))
	if len(reply.Results[0].Hits) == 0 {
		rig.Failf("a search of %s has no hits", name)
	}
}

// writeAndSearch writes rows, and then makes a search that waits for them.
func (w *onSet) writeAndSearch(name string, rows []client.Row) {
	receipt := w.Put(name, rows)
	rig.Must(w.Client.Search(w.Ctx, name, client.Query{Vector: rows[0].Vector, After: receipt}))
}

// residentAfter returns a worker's resident memory after many different queries. A set's own are too few to reach every
// part of an index, so these are rows from all over the set. It also returns their rate.
func (w *onSet) residentAfter(worker *rig.Worker, queries int) (resident int64, qps float64) {
	vectors := make([][]float32, min(queries, w.set.Base.Len()))
	for i := range vectors {
		vectors[i] = w.set.Base.At(i * w.set.Base.Len() / len(vectors))
	}
	start := time.Now()
	rig.Must(w.Client.Search(w.Ctx, mainCollection, client.Query{Vectors: vectors}))
	return worker.Memory().Resident, float64(len(vectors)) / time.Since(start).Seconds()
}
