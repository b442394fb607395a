package bench

import (
	"context"
	"runtime"

	"github.com/cairn-search/cairn/build"
	"github.com/cairn-search/cairn/internal/benchkit"
)

// batchSize is what a pipeline might gather in a few milliseconds.
const batchSize = 100

type batchResult struct {
	Ways []way `json:"ways"`
}

// way is one way of asking the same queries.
type way struct {
	Batch   int `json:"batch"`
	Threads int `json:"threads"`
	benchkit.Point
}

// batches compares single searches with batches, at the default target.
func (s *session) batches(ctx context.Context) (result, error) {
	_, searches, err := s.openAll(ctx, "", build.Options{})
	if err != nil {
		return nil, err
	}
	r := batchResult{Ways: []way{{Batch: 1, Threads: 1}, {Batch: batchSize, Threads: 1}, {Batch: batchSize, Threads: runtime.GOMAXPROCS(0)}}}
	var all []benchkit.Searches
	for _, way := range r.Ways {
		searches.Batch, searches.Query.Threads = way.Batch, way.Threads
		all = append(all, searches)
	}
	points, err := benchkit.Compare(ctx, all...)
	for i, p := range points {
		r.Ways[i].Point = p
	}
	return r, err
}

func (r batchResult) print(out benchkit.Report) {
	out.Line("BATCH\tTHREADS\tRECALL@10\tQUERIES/S\tOVER SINGLE")
	for _, way := range r.Ways {
		out.Line("%d\t%d\t%.4f\t%.0f\t%.2f", way.Batch, way.Threads, way.Recall, way.QPS, way.QPS/r.Ways[0].QPS)
	}
}
