package workload

import (
	"context"
	"log/slog"
	"slices"
	"syscall"
	"time"

	"github.com/cairn-search/cairn/bench/rig"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/benchkit"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

func init() {
	register("scale", "Loading, building and serving millions of rows, generated from a cosine set.", &scale{})
}

type scale struct {
	onSet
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

func (w *scale) run(ctx context.Context, out benchkit.Report) {
	// The S3 server would hold the snapshot twice while it joined the upload's parts.
	w.withRig(ctx, out, rig.Options{Servers: &teststack.Options{}, DirStore: true}, func() {
		if w.set.Metric != index.Cosine {
			rig.Failf("%s has the metric %s: rows can only be blended from a cosine set", w.Folder, w.set.Metric)
		}
		rows := blends(w.set, w.Generate)
		slog.Info("finding the true neighbours")
		truth := rig.Must(benchkit.Scan(ctx, w.set.Schema, rows, w.set.Queries, nil))
		w.loadAndBuild(rows)
		w.serve(truth)
	})
}

func (w *scale) loadAndBuild(rows benchkit.Rows) {
	slog.Info("loading")
	w.Create(mainCollection, 1)
	start := time.Now()
	w.Write(mainCollection, rows)
	w.out.Line("Load of %d generated rows\t%.1f s", rows.Len(), time.Since(start).Seconds())
	rig.Check(w.Stack.DiscardKafka()) // the disk may have no room for its copy
	slog.Info("building")
	syscall.Sync() // so that the build does not wait for the disk behind the load
	cost := w.Command("cairn", "build", mainCollection, "--memory", w.Memory)
	w.out.Line("Build\t%.1f s, in %.0f MiB of anonymous memory", cost.Elapsed.Seconds(), mib(cost.PeakAnonymous))
	w.out.Line("Snapshot\t%.2f GB", float64(w.SnapshotFiles().BytesSince(nil))/1e9)
}

func (w *scale) serve(truth []benchkit.Truth) {
	worker := w.Serve(mainCollection, "--memory", w.Memory)
	w.Expect(mainCollection, w.Generate, 0)
	load := w.NewLoad(rig.Searches{Shape: rig.Singles, Collection: mainCollection, Queries: w.set.Queries})
	recall := load.Recall(truth)
	load.Turn(w.Turn)
	w.out.Line("The set's queries\t%.0f a second, at recall %.3f", load.QPS(), recall)
	resident, qps := w.residentAfter(worker, w.Distinct)
	w.out.Line("The set's rows as queries\t%.0f a second, in batches", qps)
	w.out.Line("The worker's resident memory\t%.0f MiB", mib(resident))

	worker.Kill()
	w.out.Line("From a kill until an answer, cached\t%.2f s", w.timeRestart(worker, load).Seconds())
	worker.Kill()
	w.Evict()
	w.out.Line("From a kill until an answer, evicted\t%.2f s", w.timeRestart(worker, load).Seconds())
}

// timeRestart polls by itself, since the pauses of [rig.Worker.AwaitReady] grow too long to time anything by.
func (w *scale) timeRestart(worker *rig.Worker, load *rig.Load) time.Duration {
	start := time.Now()
	rig.Check(worker.Start())
	for {
		_, err := load.Send(0)
		if err == nil {
			return time.Since(start)
		}
		if !worker.Running() || time.Since(start) > teststack.Patience {
			rig.Failf("the query worker does not answer: %w\n%s", err, worker.Tail())
		}
		w.Sleep(10 * time.Millisecond)
	}
}
