package bench

import (
	"io"
	"runtime"

	"github.com/cairn-search/cairn/index"
)

// batchSize is what a pipeline might gather in a few milliseconds.
const batchSize = 100

type batchReport struct {
	Ways []way `json:"ways"`
}

// way is one way of asking the same queries.
type way struct {
	Batch   int `json:"batch"`
	Threads int `json:"threads"`
	point
}

// batches compares single searches with batches, at the default target.
func (s *session) batches() (report, error) {
	b, w, err := s.openDefault()
	if err != nil {
		return nil, err
	}
	single := run{x: b.Index, w: w, q: index.Query{K: index.DefaultK}}
	r := batchReport{Ways: []way{{Batch: 1, Threads: 1}, {Batch: batchSize, Threads: 1}, {Batch: batchSize, Threads: runtime.GOMAXPROCS(0)}}}
	var runs []run
	for i, way := range r.Ways {
		c := single
		c.w.batch, c.q.Threads, c.result = way.Batch, way.Threads, &r.Ways[i].point
		runs = append(runs, c)
	}
	return r, s.measureInTurns(runs)
}

func (r batchReport) print(w io.Writer) {
	printf(w, "BATCH\tTHREADS\tRECALL@10\tQUERIES/S\tOVER SINGLE\n")
	for _, way := range r.Ways {
		printf(w, "%d\t%d\t%.4f\t%.0f\t%.2f\n", way.Batch, way.Threads, way.Recall, way.QPS, way.QPS/r.Ways[0].QPS)
	}
}
