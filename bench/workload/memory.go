package workload

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/cairn-search/cairn/bench/rig"
	"github.com/cairn-search/cairn/internal/benchkit"
)

func init() {
	register("memory", "Building and serving in less memory than the rows take.", &lessMemory{})
}

type lessMemory struct {
	onSet
	Memory   string        `default:"180MiB" help:"The limited build's --memory."`
	Distinct int           `default:"50000" help:"Different queries to answer before a worker's memory is read."`
	Turns    int           `default:"7" help:"Turns of each worker at each figure."`
	Turn     time.Duration `default:"1s" help:"The length of a turn."`
}

func (w *lessMemory) run(ctx context.Context, out benchkit.Report) {
	w.withRig(ctx, out, realServers(), func() {
		w.measureCommands()
		w.measureResident()
		w.measureThroughput()
	})
}

func (w *lessMemory) measureCommands() {
	w.out.Line("The floats take %.0f MiB\n\nCOMMAND\tSECONDS\tPEAK ANONYMOUS MiB", mib(w.set.FloatBytes()))
	limit := "--memory=" + w.Memory
	for _, args := range [][]string{
		{"build", "first", limit}, {"build", "second"}, {"build", "third"}, {"build", mainCollection, limit},
		// No query worker runs, so status must count for itself.
		{"export", mainCollection, filepath.Join(w.Dir, "export.parquet")}, {"verify", mainCollection}, {"status", mainCollection},
	} {
		if args[0] == "build" { // each starts from nothing but a log
			w.Create(args[1], 1)
			w.Write(args[1], w.set.Rows())
		}
		rig.Check(os.RemoveAll(w.CacheDir))
		syscall.Sync() // so that it does not wait for the disk behind what earlier steps wrote
		cost := w.Command("cairn", args...)
		w.out.Line("%s\t%.1f\t%.0f", strings.Join(args, " "), cost.Elapsed.Seconds(), mib(cost.PeakAnonymous))
	}
}

// The two ways for a worker to hold the originals.
const mapped, onDisk = "--map-originals=true", "--map-originals=false"

func (w *lessMemory) measureResident() {
	w.out.Line("\nWORKER\tRESIDENT MiB\tOF THE FLOATS")
	for _, originals := range []string{mapped, onDisk} {
		worker := w.Serve(mainCollection, originals)
		resident, _ := w.residentAfter(worker, w.Distinct)
		rig.Check(worker.Stop())
		w.out.Line("%s\t%.0f\t%.2f", originals, mib(resident), float64(resident)/float64(w.set.FloatBytes()))
	}
}

func (w *lessMemory) measureThroughput() {
	// The worker that maps the originals has its own copy of them, since its pages cannot be evicted.
	fork := w.Fork(w.Programs)
	fork.Serve(mainCollection, mapped, "--audit-share=0")
	worker := w.Serve(mainCollection, onDisk, "--audit-share=0")
	truth := rig.Must(w.set.Truth(w.Ctx))
	searches := rig.Searches{Shape: rig.Batches, Collection: mainCollection, Queries: w.set.Queries, Workers: []*rig.Worker{worker}}
	searches.Beam = w.NarrowestBeam(searches, truth)
	w.out.Line("\nQueries a second at beam %d\nIN FLIGHT × BATCH\tMAPPED\tIN THE PAGE CACHE\tEVICTED\tREADS A QUERY", searches.Beam)
	for _, shape := range rig.Shapes {
		searches.Shape = shape
		inMemory, cached, evicted := fork.NewLoad(searches), w.NewLoad(searches), w.NewLoad(searches)
		inMemory.Recall(truth) // to warm up
		cached.Recall(truth)
		rig.InTurns(w.Turns, w.Turn, inMemory, cached)
		for start := time.Now(); time.Since(start) < time.Duration(w.Turns)*w.Turn; {
			w.Evict()
			evicted.Turn(0)
		}
		w.out.Line("%v\t%.0f\t%.0f\t%.0f\t%.1f", searches.Shape, inMemory.QPS(), cached.QPS(), evicted.QPS(), cached.Reads())
	}
}
