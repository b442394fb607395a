package workload

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"syscall"
	"time"

	"github.com/cairn-search/cairn/bench/rig"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/benchkit"
	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

func init() {
	register("scale", "Loading, building and serving millions of rows, generated from a cosine set.", &scale{})
}

type scale struct {
	setFlags
	Generate int           `default:"1000000" help:"Rows to generate."`
	Memory   string        `default:"6GiB" help:"The --memory of the build and of the query worker."`
	Distinct int           `default:"20000" help:"Different queries to answer before the worker's memory is read."`
	Turn     time.Duration `default:"30s" help:"How long to measure throughput for."`
}

// blends generates unit vectors, each from its number alone: one of a set's rows plus smaller multiples of two others.
func blends(set *benchkit.Set, count int) benchkit.Rows {
	// At the least weight, blends of one row are still no near-duplicates. At the most, they are still nearer to that
	// row than to the other two.
	const leastWeight, mostWeight = 0.2, 0.7
	units := set.Base.All()
	for i, v := range units {
		units[i] = synth.Unit(slices.Clone(v))
	}
	return benchkit.Rows{Count: count, VectorOf: func(row int, out []float32) []float32 {
		rng := rowRand(row)
		source := func() []float32 { return units[rng.IntN(len(units))] }
		weight := func() float32 { return leastWeight + (mostWeight-leastWeight)*rng.Float32() }
		first, second, third := source(), source(), source()
		a, b := weight(), weight()
		for i := range out {
			out[i] = first[i] + a*second[i] + b*third[i]
		}
		return synth.Unit(out)
	}}
}

func (w *scale) run(ctx context.Context, out benchkit.Report) error {
	set, err := w.open()
	if err != nil {
		return err
	}
	if set.Metric != index.Cosine {
		return fmt.Errorf("%s has the metric %s: rows can only be blended from a cosine set", w.Dir, set.Metric)
	}
	rows := blends(set, w.Generate)
	slog.Info("finding the true neighbours")
	truth, err := benchkit.Scan(ctx, set.Schema, rows, set.Queries, nil)
	if err != nil {
		return err
	}
	// The S3 server would hold the snapshot twice while it joined the upload's parts.
	o := rig.Options{Schema: set.Schema, Servers: &teststack.Options{}, DirStore: true}
	return rig.Run(ctx, o, func(r *rig.Rig) error {
		if err := w.loadAndBuild(ctx, out, r, rows); err != nil {
			return err
		}
		return w.serve(ctx, out, r, set, truth)
	})
}

func (w *scale) loadAndBuild(ctx context.Context, out benchkit.Report, r *rig.Rig, rows benchkit.Rows) error {
	slog.Info("loading")
	if err := r.Create(ctx, mainCollection, 1); err != nil {
		return err
	}
	start := time.Now()
	if err := r.Write(ctx, mainCollection, rows); err != nil {
		return err
	}
	out.Line("Load of %d generated rows\t%.1f s", rows.Len(), time.Since(start).Seconds())
	if err := r.Stack.DiscardKafka(); err != nil { // the disk may have no room for its copy
		return err
	}
	slog.Info("building")
	syscall.Sync() // so that the build does not wait for the disk behind the load
	cost, err := r.Command(ctx, "cairn", "build", mainCollection, "--memory", w.Memory)
	if err != nil {
		return err
	}
	files, err := r.SnapshotFiles(ctx)
	out.Line("Build\t%.1f s, in %.0f MiB of anonymous memory", cost.Elapsed.Seconds(), mib(cost.PeakAnonymous))
	out.Line("Snapshot\t%.2f GB", float64(files.BytesSince(nil))/1e9)
	return err
}

func (w *scale) serve(ctx context.Context, out benchkit.Report, r *rig.Rig, set *benchkit.Set, truth []benchkit.Truth) error {
	worker, err := r.Serve(mainCollection, "--memory", w.Memory)
	if err != nil {
		return err
	}
	if err := r.Expect(ctx, mainCollection, w.Generate, 0); err != nil {
		return err
	}
	load := r.NewLoad(rig.Searches{Shape: rig.Singles, Collection: mainCollection, Queries: set.Queries})
	recall, err := load.Recall(ctx, truth)
	if err = cmp.Or(err, load.Turn(ctx, w.Turn)); err != nil {
		return err
	}
	out.Line("The set's queries\t%.0f a second, at recall %.3f", load.QPS(), recall)
	resident, qps, err := residentAfter(ctx, r, worker, set, w.Distinct)
	if err != nil {
		return err
	}
	out.Line("The set's rows as queries\t%.0f a second, in batches", qps)
	out.Line("The worker's resident memory\t%.0f MiB", mib(resident))

	for _, when := range []string{"cached", "evicted"} {
		worker.Kill()
		if when == "evicted" {
			if err := r.Evict(); err != nil {
				return err
			}
		}
		took, err := timeRestart(ctx, worker, load)
		if err != nil {
			return err
		}
		out.Line("From a kill until an answer, %s\t%.2f s", when, took.Seconds())
	}
	return nil
}

// timeRestart polls by itself, since the pauses of [rig.Worker.AwaitReady] grow too long to time anything by.
func timeRestart(ctx context.Context, worker *rig.Worker, load *rig.Load) (time.Duration, error) {
	start := time.Now()
	if err := worker.Start(); err != nil {
		return 0, err
	}
	for {
		_, err := load.Send(0)
		if err == nil {
			return time.Since(start), nil
		}
		if !worker.Running() || time.Since(start) > teststack.Patience || !pause.For(ctx, 10*time.Millisecond) {
			return 0, fmt.Errorf("the query worker does not answer: %w\n%s", err, worker.Tail())
		}
	}
}
