package workload

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"syscall"
	"time"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/benchkit"
)

func init() {
	register("streaming", "Cairn's side of `bench/run streaming`, which starts it.", &streaming{})
}

// streaming answers each line of JSON on standard input with another. cairnbench/stream_peer.py does the same for hnswlib.
type streaming struct {
	setFlags
	queries [][]float32 // of the latest round
}

// streamRequest is a round's writes if it names their folder, and otherwise a search of that round's queries.
type streamRequest struct {
	Write       string `json:"write"`
	Effort      int    `json:"effort"`
	BeforeBuild bool   `json:"before_build"`
}

func (w *streaming) run(ctx context.Context, out benchkit.Report) error {
	set, err := w.open()
	if err != nil {
		return err
	}
	c := &chain{schema: set.Schema, dir: os.TempDir()}
	defer c.close()
	for requests := json.NewDecoder(os.Stdin); requests.More(); {
		var request streamRequest
		if err := requests.Decode(&request); err != nil {
			return err
		}
		reply, err := w.answer(ctx, c, request)
		if err != nil {
			return err
		}
		line, err := json.Marshal(reply)
		out.Line("%s", line)
		if err = cmp.Or(err, out.Flush()); err != nil {
			return err
		}
	}
	return nil
}

func (w *streaming) answer(ctx context.Context, c *chain, request streamRequest) (map[string]any, error) {
	if request.Write == "" {
		searches := benchkit.Searches{Index: c.serving.index, Queries: w.queries}
		if request.BeforeBuild {
			searches.Index = c.previous.index
		}
		found, took, err := searches.WithBeam(request.Effort).Run(ctx)
		return map[string]any{"seconds": took.Seconds(), "found": found}, err
	}
	writes, err := readWrites(request.Write)
	if err != nil {
		return nil, err
	}
	if w.queries, err = benchkit.ReadVectors(filepath.Join(request.Write, "query.fvecs")); err != nil {
		return nil, err
	}
	before, beforeErr := cpuAfterGC()
	err = c.advance(ctx, writes)
	after, afterErr := cpuAfterGC()
	return map[string]any{"cpu_seconds": (after - before).Seconds()}, cmp.Or(err, beforeErr, afterErr)
}

// cpuAfterGC returns this process's CPU time. It collects garbage first, so that what lies between two calls pays for
// its own garbage and for no other.
func cpuAfterGC() (time.Duration, error) {
	runtime.GC()
	var used syscall.Rusage
	err := syscall.Getrusage(syscall.RUSAGE_SELF, &used)
	return time.Duration(used.Utime.Nano() + used.Stime.Nano()), err
}

func readWrites(dir string) (writes []index.Row, _ error) {
	text, err := os.ReadFile(filepath.Join(dir, "ids.json"))
	if err != nil {
		return nil, err
	}
	var ids struct{ Deletes, Inserts, Replaces []int }
	if err := json.Unmarshal(text, &ids); err != nil {
		return nil, fmt.Errorf("ids.json: %w", err)
	}
	vectors, err := benchkit.ReadVectors(filepath.Join(dir, "puts.fvecs"))
	if err != nil {
		return nil, err
	}
	puts := slices.Concat(ids.Inserts, ids.Replaces)
	if len(vectors) != len(puts) {
		return nil, fmt.Errorf("puts.fvecs has %d vectors for %d ids", len(vectors), len(puts))
	}
	for _, id := range ids.Deletes {
		writes = append(writes, index.Row{ID: strconv.Itoa(id), Kind: index.Delete})
	}
	for i, id := range puts {
		writes = append(writes, index.Row{ID: strconv.Itoa(id), Vector: vectors[i]})
	}
	return writes, nil
}
