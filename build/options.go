package build

import (
	"errors"
	"fmt"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
)

// Options are a build's settings. The zero value lets the build choose by measuring the rows.
type Options struct {
	// Progress, if set, is told the current stage and the share of the whole build that is done.
	// It is called from one goroutine at a time.
	Progress func(stage string, done float64)
	// ForgetDeletesBefore drops remembered deletions with an older stamp. Zero keeps them all.
	ForgetDeletesBefore int64
	// Threads is how many goroutines work at once. Zero means GOMAXPROCS. It does not change the result.
	Threads int
	// Memory bounds the arrays that grow with the rows. It does not change the result either. See [HeapBytes]
	// for the rest.
	Memory *index.Memory

	// Trees is the number of two-means trees.
	Trees int
	// Degree is the most neighbours that a row has.
	Degree int
	// Words is the vocabulary size of each of two to four RVQ stages.
	Words []int
	// Raw builds the graph as published: on float32 vectors, with small leaves and every row taking part in
	// each split, and with the nearest neighbours kept as they are, neither pruned nor refined.
	Raw bool
}

// Paper returns the settings of Zhao, Yang and Deng, for a graph with this many neighbours.
func Paper(neighbours int) Options {
	return Options{Trees: 10, Degree: neighbours, Words: []int{256, 256}, Raw: true}
}

// shapesGraph reports whether any setting says how to make the graph or the model.
func (o *Options) shapesGraph() bool {
	return o.Trees != 0 || o.Degree != 0 || o.Words != nil || o.Raw
}

// remembers reports whether a deletion is kept. One that withholds a row is, since it is all that says the row is missing.
func (o *Options) remembers(r index.Row) bool {
	return o.ForgetDeletesBefore == 0 || max(r.Version.Stamp, r.Patched.Stamp) >= o.ForgetDeletesBefore || r.Doubts&index.Withheld != 0
}

func (o *Options) check() error {
	switch {
	case o.Threads < 0 || o.Trees < 0:
		return errors.New("threads and trees cannot be negative")
	case o.Degree != 0 && (o.Degree < 4 || o.Degree > snapshot.MaxDegree-dotEdges):
		return fmt.Errorf("degree is %d: the limit is 4 to %d", o.Degree, snapshot.MaxDegree-dotEdges)
	case o.Words != nil:
		return rvq.CheckSizes(o.Words)
	}
	return nil
}

// HeapBytes returns about the most that a build of so many rows keeps in the Go heap, beside what
// [Options.Memory] bounds.
func HeapBytes(dim, rows, threads int) int64 {
	const (
		fixed = 4 << 20
		// Choosing an encoding holds three copies of the sample, and then calibration holds its queries.
		sampleCopies, floatBytes = 3, 4
		// perDim is for those queries, in their several forms, or for the axes of a projection.
		perDim = 16 << 10
		// A thread has a leaf of wide rows, and a bit for each row that its walks have seen.
		perThread, perThreadAndDim = 1 << 20, 1 << 10
		// The inverted lists and the sets of rows take a few bytes for each.
		perRow = 3
	)
	sample := sampleCopies * floatBytes * dim * min(rows, sampleSize(dim))
	if rows < minNodes {
		return int64(fixed + sample)
	}
	return int64(fixed + sample + perDim*dim + perRow*rows + threads*(perThread+perThreadAndDim*dim+rows/8))
}
