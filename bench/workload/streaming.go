package workload

import (
	"context"
	"encoding/json"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"syscall"
	"time"

	"github.com/cairn-search/cairn/bench/rig"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/benchkit"
)

func init() {
	register("streaming", "Cairn's side of `bench/run streaming`, which starts it.", &streaming{})
}

// streaming answers each line of JSON on standard input with another. cairnbench/players.py asks.
type streaming struct {
	onSet
	queries [][]float32 // of the latest round
}

// streamRequest is a round's writes if it names the folder of their vectors, and otherwise a search of that round's queries.
type streamRequest struct {
	Write         string
	Deletes, Puts []int // ids
	Effort        int
	BeforeBuild   bool `json:"before_build"`
}

func (w *streaming) run(ctx context.Context, out benchkit.Report) {
	c := &chain{schema: w.open().Schema, dir: os.TempDir()}
	defer c.close()
	for requests := json.NewDecoder(os.Stdin); requests.More(); {
		var request streamRequest
		rig.Check(requests.Decode(&request))
		out.Line("%s", rig.Must(json.Marshal(w.answer(ctx, c, request))))
		rig.Check(out.Flush())
	}
}

// answer returns what a search found, or the CPU seconds that writes took.
func (w *streaming) answer(ctx context.Context, c *chain, request streamRequest) any {
	if request.Write == "" {
		searches := benchkit.Searches{Index: c.serving.index, Queries: w.queries}
		if request.BeforeBuild {
			searches.Index = c.previous.index
		}
		found, took, err := searches.WithBeam(request.Effort).Run(ctx)
		rig.Check(err)
		return map[string]any{"seconds": took.Seconds(), "found": found}
	}
	writes := request.writes()
	w.queries = rig.Must(benchkit.ReadVectors(filepath.Join(request.Write, "query.fvecs")))
	before := cpuAfterGC()
	c.advance(ctx, writes)
	return (cpuAfterGC() - before).Seconds()
}

// cpuAfterGC returns this process's CPU time. It collects garbage first, so that what lies between two calls pays for
// its own garbage and for no other.
func cpuAfterGC() time.Duration {
	runtime.GC()
	var used syscall.Rusage
	rig.Check(syscall.Getrusage(syscall.RUSAGE_SELF, &used))
	return time.Duration(used.Utime.Nano() + used.Stime.Nano())
}

func (r streamRequest) writes() (writes []index.Row) {
	vectors := rig.Must(benchkit.ReadVectors(filepath.Join(r.Write, "puts.fvecs")))
	if len(vectors) != len(r.Puts) {
		rig.Failf("puts.fvecs has %d vectors for %d ids", len(vectors), len(r.Puts))
	}
	for _, id := range r.Deletes {
		writes = append(writes, index.Row{ID: strconv.Itoa(id), Kind: index.Delete})
	}
	for i, id := range r.Puts {
		writes = append(writes, index.Row{ID: strconv.Itoa(id), Vector: vectors[i]})
	}
	return writes
}
