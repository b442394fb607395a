package main

import (
	"context"
	"fmt"
	"os/exec"
	"reflect"
	"slices"
	"strconv"

	"github.com/cairn-search/cairn/bench/internal/usage"
	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

// shardsResult is the resident memory of query workers, mapped snapshot included.
type shardsResult struct {
	Empty  int64   `json:"empty_worker_bytes"`
	Whole  int64   `json:"one_shard_bytes"`
	Shards []int64 `json:"four_shards_bytes"`
	// Share is the largest of Shards over Whole, each less Empty. An even split gives 0.25.
	Share float64 `json:"share"`
}

func (r *rig) measureShards(ctx context.Context) error {
	const sharded, empty, shards = "sharded", "empty", 4
	var result shardsResult
	if err := r.create(ctx, empty, 1); err != nil {
		return err
	}
	worker, err := r.startQuery(ctx, empty)
	if err != nil {
		return err
	}
	if result.Empty, err = residentBytes(ctx, worker); err != nil {
		return err
	}
	if worker, err = r.serveMain(ctx); err != nil {
		return err
	}
	whole, sizes, err := r.exercise(ctx, mainCollection, r.loaded, worker)
	if err != nil {
		return err
	}
	result.Whole = sizes[0]

	end, err := r.load(ctx, sharded, shards)
	if err != nil {
		return err
	}
	if err := r.build(ctx, sharded); err != nil {
		return err
	}
	workers := make([]*teststack.Process, shards)
	for shard := range workers {
		if workers[shard], err = r.startQuery(ctx, sharded, "--shard", strconv.Itoa(shard)); err != nil {
			return err
		}
	}
	split, sizes, err := r.exercise(ctx, sharded, end, workers...)
	if err != nil {
		return err
	}
	if !reflect.DeepEqual(whole, split) {
		return fmt.Errorf("exact search differs:\none shard:   %v\nfour shards: %v", whole, split)
	}
	result.Shards = sizes
	result.Share = float64(slices.Max(sizes)-result.Empty) / float64(max(1, result.Whole-result.Empty))
	r.report.Shards = &result

	fmt.Printf("\nResident memory of a query worker, in MiB: empty %d; one shard %d; four shards", result.Empty>>20, result.Whole>>20)
	for _, size := range sizes {
		fmt.Printf(" %d", size>>20)
	}
	fmt.Printf("; largest share %.2f\nExact search over four shards equals that over one, on %d queries\n", result.Share, len(whole))
	return r.stopWorkers()
}

// exercise runs every query, and a few as exact scans, so that all that searches touch is resident.
// It returns the exact results and each worker's memory, and then stops the workers.
func (r *rig) exercise(ctx context.Context, name string, loaded client.Offsets, workers ...*teststack.Process) ([]client.Result, []int64, error) {
	const exactQueries = 32
	if _, err := r.awaitRows(ctx, name, loaded); err != nil {
		return nil, nil, err
	}
	if _, err := r.client.Search(ctx, name, client.Query{Vectors: r.data.queries, K: k}); err != nil {
		return nil, nil, err
	}
	exact, err := r.client.Search(ctx, name, client.Query{Vectors: r.data.queries[:min(exactQueries, len(r.data.queries))], K: k, Exact: true})
	if err != nil {
		return nil, nil, err
	}
	sizes := make([]int64, len(workers))
	for i, worker := range workers {
		if sizes[i], err = residentBytes(ctx, worker); err != nil {
			return nil, nil, err
		}
	}
	return exact.Results, sizes, r.stopWorkers()
}

func residentBytes(ctx context.Context, p *teststack.Process) (int64, error) {
	if memory, err := usage.MemoryOf(p.PID()); err == nil {
		return memory.Resident, nil
	}
	text, err := exec.CommandContext(ctx, "ps", "-o", "rss=", "-p", strconv.Itoa(p.PID())).Output() // not Linux
	if err != nil {
		return 0, fmt.Errorf("reading a worker's memory with ps: %w", err)
	}
	var kib int64
	_, err = fmt.Sscan(string(text), &kib)
	return kib << 10, err
}
