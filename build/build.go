// Package build turns rows into a snapshot that package index searches.
//
// It picks the cheapest encoding that ranks the rows' true neighbours well, trains a residual vector
// quantiser, finds neighbours in the leaves of two-means trees, prunes and refines that graph, and
// measures on trial queries what effort each recall takes. The same rows give the same snapshot on the
// same kind of processor.
//
// [Update] brings a snapshot up to date at a cost that follows the change.
package build

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"runtime"
	"runtime/debug"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/internal/spill"
	"github.com/cairn-search/cairn/kernels"
)

// minNodes is the number of distinct rows below which a scan is about as quick as a walk.
const minNodes = 1024

// job is one build.
type job struct {
	*workers
	opts   Options
	schema index.Schema
	table  index.Table

	// order gives each row of the snapshot its number in the table, bare each row without a vector, and deleted each deletion.
	order, bare, deleted []uint32
	// history is the table's, if it comes from an index.
	history     snapshot.History
	data        snapshot.Data
	duplicateOf []uint32
	// links is the rows in the space where the graph's neighbours are chosen.
	links space.Vectors
	// absent is the nodes that are not in the graph: those that are gone, not linked in yet, or held out as trial queries.
	absent bitset.Set
	// gone is data.Gone, in the form that a search takes.
	gone bitset.Paged
}

// Write builds a snapshot of rows and writes it to w. Each row must pass [index.Schema.CheckRow].
func Write(ctx context.Context, w io.Writer, schema index.Schema, rows index.Table, opts Options) error {
	return runJob(ctx, w, schema, rows, opts, (*job).run)
}

// runJob gives a new job to run.
func runJob(ctx context.Context, w io.Writer, schema index.Schema, rows index.Table, opts Options, run func(*job, io.Writer) error) error {
	if err := cmp.Or(schema.Check(), opts.check()); err != nil {
		return err
	}
	j := &job{opts: opts, schema: schema, table: rows}
	j.workers = &workers{ctx: ctx, threads: cmp.Or(opts.Threads, runtime.GOMAXPROCS(0)), progress: opts.Progress, arena: &spill.Arena{Budget: opts.Memory}}
	j.source = new(snapshot.Data)
	if successor, ok := rows.(snapshot.Successor); ok {
		origin := successor.Origin()
		j.source, j.history = origin.Data, origin.History
	}
	j.data.Dim, j.data.Metric = schema.Dim, kernels.Metric(schema.Metric)
	defer j.arena.Close()
	buffered := newPageWriter(w)
	err := func() (err error) {
		defer j.source.Recover(debug.SetPanicOnFault(true), &err)
		return run(j, buffered)
	}()
	if err := cmp.Or(j.source.CheckSizes(), err, buffered.Flush()); err != nil {
		return fmt.Errorf("build: %w", err)
	}
	j.report(1)
	return nil
}

// run takes the stages in turn. The number with each is the share of a typical build that is done by its end,
// and only steers the progress report.
func (j *job) run(w io.Writer) error {
	j.stage("reading rows", 0.02)
	s, err := j.readRows()
	if err != nil {
		return err
	}
	if j.data.Rows >= minNodes {
		if err := j.buildWalk(s); err != nil {
			return err
		}
	}
	j.stage("writing", 1)
	return j.write(w, &snapshot.File{Meta: j.data.Meta, Walk: j.data.Walk, DuplicateOf: j.duplicateOf}, nil)
}

func (j *job) buildWalk(s *rowStats) error {
	j.stage("choosing an encoding", 0.07)
	choice, err := j.chooseEncoding(s)
	if err != nil {
		return err
	}
	j.stage("training RVQ", 0.1)
	model := &snapshot.Model{Encoder: *choice.encoder}
	if model.Codebook, err = j.trainCodebook(&model.Encoder); err != nil {
		return err
	}
	j.stage("encoding", 0.17)
	if ok, err := j.arrange(model); !ok {
		return err
	}
	j.stage("finding true neighbours", 0.25)
	j.absent = bitset.New(j.data.Nodes)
	j.data.Depth = choice.depth
	kinds, err := j.makeTrials()
	if err != nil {
		return err
	}
	if err := j.buildGraph(s); err != nil {
		return err
	}
	j.stage("calibrating", 0.96)
	linked := j.data.Graph
	if err := j.finishGraph(); err != nil {
		return err
	}
	if err := j.calibrate(kinds); err != nil {
		return err
	}
	j.stage("linking", 0.97)
	j.setGraph(linked)
	j.linkIn(kinds[0])
	return j.finishGraph()
}

// reader reads the table's vectors. It is for one goroutine.
type reader struct {
	job    *job
	buf    []float32
	packed []float32 // scratch space
	point  space.Point
}

func (j *job) newReader() *reader { return &reader{job: j, buf: make([]float32, j.schema.Dim)} }

// vector returns a row of the snapshot. It lasts until the next call.
func (r *reader) vector(row int) []float32 { return r.job.table.Vector(int(r.job.order[row]), r.buf) }

// encode returns a row of the snapshot as e encodes it. It lasts until the next call.
func (r *reader) encode(e *space.Encoder, row int) *space.Point {
	v := r.vector(row)
	e.Row(&r.point, v, e.RowNorm(v))
	return &r.point
}

// Score implements space.Exact.
func (r *reader) Score(m kernels.Metric, q []float32, squaredNorm float64, rows []uint32, out []float64) {
	r.packed = r.packed[:0]
	for _, row := range rows {
		r.packed = append(r.packed, r.vector(int(row))...)
	}
	kernels.ExactWithNorm(m, q, squaredNorm, r.packed, nil, out[:len(rows)])
}
