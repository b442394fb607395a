package workload

import (
	"cmp"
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
	setFlags
	Memory   string        `default:"180MiB" help:"The limited build's --memory."`
	Distinct int           `default:"50000" help:"Different queries to answer before a worker's memory is read."`
	Turns    int           `default:"7" help:"Turns of each worker at each figure."`
	Turn     time.Duration `default:"1s" help:"The length of a turn."`
}

func (w *lessMemory) run(ctx context.Context, out benchkit.Report) error {
	return w.withRig(ctx, realServers(), func(r *rig.Rig, set *benchkit.Set) error {
		out.Line("The floats take %.0f MiB\n\nCOMMAND\tSECONDS\tPEAK ANONYMOUS MiB", mib(set.FloatBytes()))
		if err := w.measureCommands(ctx, out, r, set); err != nil {
			return err
		}
		if err := w.measureResident(ctx, out, r, set); err != nil {
			return err
		}
		return w.measureThroughput(ctx, out, r, set)
	})
}

func (w *lessMemory) measureCommands(ctx context.Context, out benchkit.Report, r *rig.Rig, set *benchkit.Set) error {
	limit := "--memory=" + w.Memory
	for _, args := range [][]string{
		{"build", "first", limit}, {"build", "second"}, {"build", "third"}, {"build", mainCollection, limit},
		// No query worker runs, so status must count for itself.
		{"export", mainCollection, filepath.Join(r.Dir, "export.parquet")}, {"verify", mainCollection}, {"status", mainCollection},
	} {
		if args[0] == "build" { // each starts from nothing but a log
			if err := r.Create(ctx, args[1], 1); err != nil {
				return err
			}
			if err := r.Write(ctx, args[1], set.Rows()); err != nil {
				return err
			}
		}
		if err := os.RemoveAll(r.CacheDir); err != nil {
			return err
		}
		syscall.Sync() // so that it does not wait for the disk behind what earlier steps wrote
		cost, err := r.Command(ctx, "cairn", args...)
		if err != nil {
			return err
		}
		out.Line("%s\t%.1f\t%.0f", strings.Join(args, " "), cost.Elapsed.Seconds(), mib(cost.PeakAnonymous))
	}
	return nil
}

// The two ways for a worker to hold the originals.
const mapped, onDisk = "--map-originals=true", "--map-originals=false"

func (w *lessMemory) measureResident(ctx context.Context, out benchkit.Report, r *rig.Rig, set *benchkit.Set) error {
	out.Line("\nWORKER\tRESIDENT MiB\tOF THE FLOATS")
	for _, originals := range []string{mapped, onDisk} {
		worker, err := r.Serve(mainCollection, originals)
		if err != nil {
			return err
		}
		resident, _, err := residentAfter(ctx, r, worker, set, w.Distinct)
		if err = cmp.Or(err, worker.Stop()); err != nil {
			return err
		}
		out.Line("%s\t%.0f\t%.2f", originals, mib(resident), float64(resident)/float64(set.FloatBytes()))
	}
	return nil
}

func (w *lessMemory) measureThroughput(ctx context.Context, out benchkit.Report, r *rig.Rig, set *benchkit.Set) error {
	// The worker that maps the originals has its own copy of them, since its pages cannot be evicted.
	fork, err := r.Fork(r.Programs)
	if err != nil {
		return err
	}
	_, mappedErr := fork.Serve(mainCollection, mapped, "--audit-share=0")
	worker, diskErr := r.Serve(mainCollection, onDisk, "--audit-share=0")
	truth, truthErr := set.Truth(ctx)
	if err := cmp.Or(mappedErr, diskErr, truthErr); err != nil {
		return err
	}
	searches := rig.Searches{Shape: rig.Batches, Collection: mainCollection, Queries: set.Queries, Workers: []*rig.Worker{worker}}
	if searches.Beam, err = r.NarrowestBeam(ctx, searches, truth); err != nil {
		return err
	}
	out.Line("\nQueries a second at beam %d\nIN FLIGHT × BATCH\tMAPPED\tIN THE PAGE CACHE\tEVICTED\tREADS A QUERY", searches.Beam)
	for _, shape := range rig.Shapes {
		searches.Shape = shape
		inMemory, cached, evicted := fork.NewLoad(searches), r.NewLoad(searches), r.NewLoad(searches)
		for _, l := range []*rig.Load{inMemory, cached} {
			if _, err := l.Recall(ctx, truth); err != nil { // to warm up
				return err
			}
		}
		if err := rig.InTurns(ctx, w.Turns, w.Turn, inMemory, cached); err != nil {
			return err
		}
		for start := time.Now(); time.Since(start) < time.Duration(w.Turns)*w.Turn; {
			if err := cmp.Or(r.Evict(), evicted.Turn(ctx, 0)); err != nil {
				return err
			}
		}
		out.Line("%v\t%.0f\t%.0f\t%.0f\t%.1f", searches.Shape, inMemory.QPS(), cached.QPS(), evicted.QPS(), cached.Reads())
	}
	return nil
}
