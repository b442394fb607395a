package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/cairn-search/cairn/bench/internal/usage"
	"github.com/cairn-search/cairn/internal/protocol"
)

// readsResult is a worker's speed and what it reads, over rounds that each send one request from every caller.
type readsResult struct {
	shape
	// Evicted is set if the snapshot was dropped from the page cache before each round.
	Evicted bool    `json:"evicted"`
	QPS     float64 `json:"qps"`
	// Round is the time of a round, without the eviction.
	Round latency `json:"round"`
	// The rest are for each query. Calls and Bytes leave out what it takes to receive the request.
	Calls     float64 `json:"read_calls"`
	Bytes     float64 `json:"read_bytes"`
	DiskBytes float64 `json:"disk_bytes"`
}

func (r readsResult) String() string {
	return fmt.Sprintf("%-7s %v: %6.0f queries/s; for each %5.1f reads of %6.1f KiB in all, %7.1f KiB from disk; a round %v",
		map[bool]string{false: "cached", true: "evicted"}[r.Evicted], r.shape, r.QPS, r.Calls, r.Bytes/1024, r.DiskBytes/1024, r.Round)
}

// snapshotFiles returns the snapshots in the worker's cache directory.
func (s server) snapshotFiles() ([]string, error) {
	return filepath.Glob(filepath.Join(s.cacheDir, "*.index"))
}

// evict drops the worker's snapshot from the page cache. The pages that it has mapped and touched stay.
func (s server) evict() error {
	files, err := s.snapshotFiles()
	if err != nil || len(files) == 0 {
		return fmt.Errorf("no snapshot is in %s (%v)", s.cacheDir, err)
	}
	return usage.Evict(files)
}

// measureReads measures single queries as the page cache stands, and then every shape with the originals evicted.
func (r *rig) measureReads(ctx context.Context, s server, beam int) (results []readsResult, _ error) {
	fmt.Println("\nReads of the originals")
	plans := []readsResult{{shape: shapes()[0]}}
	for _, shape := range shapes() {
		plans = append(plans, readsResult{shape: shape, Evicted: true})
	}
	for _, plan := range plans {
		result, err := r.readsOfSearches(ctx, s, plan, beam)
		if err != nil {
			return results, err
		}
		results = append(results, result)
		fmt.Printf("  %v\n", result)
	}
	return results, nil
}

// readsOfSearches measures what plan describes. The kernel counts the reads of files and of sockets together,
// so it takes away those for requests of the same size that the worker refuses without searching.
func (r *rig) readsOfSearches(ctx context.Context, s server, plan readsResult, beam int) (readsResult, error) {
	const badK = -1
	good, goodErr := r.data.bodies(plan.Batch, k, beam)
	bad, badErr := r.data.bodies(plan.Batch, badK, beam)
	if err := errors.Join(goodErr, badErr); err != nil {
		return plan, err
	}
	sendBad := r.searcher(s.collection, bad)
	receiving, err := readsOfRounds(ctx, s, readsResult{shape: plan.shape}, r.phase/10, func(n int) error {
		if err := sendBad(n); !errors.Is(err, protocol.BadRequest) && !errors.Is(err, protocol.LimitExceeded) {
			return fmt.Errorf("a request for %d hits was not refused as bad (%v)", badK, err)
		}
		return nil
	})
	if err != nil {
		return plan, err
	}
	length := r.phase
	if !plan.Evicted {
		length /= 5 // these are many times as quick
	}
	result, err := readsOfRounds(ctx, s, plan, length, r.searcher(s.collection, good))
	result.Calls -= receiving.Calls
	result.Bytes -= receiving.Bytes
	return result, err
}

// readsOfRounds sends rounds of requests for some time, and fills in a plan's figures.
func readsOfRounds(ctx context.Context, s server, plan readsResult, length time.Duration, send func(n int) error) (readsResult, error) {
	before, err := usage.ReadsOf(s.PID())
	if err != nil {
		return plan, err
	}
	var rounds []time.Duration
	var busy time.Duration
	for end := time.Now().Add(length); len(rounds) == 0 || time.Now().Before(end); {
		if plan.Evicted {
			if err := s.evict(); err != nil {
				return plan, err
			}
		}
		var group errgroup.Group
		first, start := len(rounds)*plan.Callers, time.Now()
		for caller := range plan.Callers {
			group.Go(func() error { return send(first + caller) })
		}
		if err := errors.Join(group.Wait(), ctx.Err()); err != nil {
			return plan, err
		}
		took := time.Since(start)
		rounds, busy = append(rounds, took), busy+took
	}
	after, err := usage.ReadsOf(s.PID())
	queries := float64(len(rounds) * plan.Callers * plan.Batch)
	plan.QPS, plan.Round = queries/busy.Seconds(), summarise(rounds)
	plan.Calls = float64(after.Calls-before.Calls) / queries
	plan.Bytes = float64(after.Bytes-before.Bytes) / queries
	plan.DiskBytes = float64(after.DiskBytes-before.DiskBytes) / queries
	return plan, err
}
