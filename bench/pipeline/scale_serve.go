package main

import (
	"context"
	"fmt"
	"log/slog"
	"path/filepath"
	"runtime"
	"time"

	"github.com/cairn-search/cairn/bench/internal/usage"
	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

// scaleServing is what the scale benchmark finds out about a query worker.
type scaleServing struct {
	// FirstStartSeconds includes a download unless the build left its snapshot in the cache.
	FirstStartSeconds float64 `json:"first_start_seconds"`
	CacheWasWarm      bool    `json:"cache_was_warm"`

	// NewRecall is before any other search, and Recall after the spell of load.
	NewRecall []recallResult `json:"new_worker_recall"`
	Recall    []recallResult `json:"recall"`

	// These are of that spell: single queries at the default target, with enough in flight to fill the cores.
	QPS       float64 `json:"qps"`
	Latency   latency `json:"latency"`
	DiskBytes float64 `json:"disk_bytes_per_query"`

	Resident residentResult `json:"resident"`

	// From starting a killed worker until it answers, with the page cache as it stood and with the snapshot evicted.
	RestartSeconds        float64 `json:"restart_seconds"`
	EvictedRestartSeconds float64 `json:"evicted_restart_seconds"`
}

func (s *scaleRun) serve(ctx context.Context, r *rig, result *scaleResult, t *truth) error {
	slog.Info("serving")
	bodies, err := r.data.bodies(1, k, 0)
	if err != nil {
		return err
	}
	search := r.searcher(mainCollection, bodies)
	worker := server{collection: mainCollection, cacheDir: sharedCache(r)}
	cached, err := worker.snapshotFiles()
	if err != nil {
		return err
	}
	result.CacheWasWarm = len(cached) > 0
	result.FirstStartSeconds, err = secondsToAnswer(ctx, &worker, search, func() (err error) {
		worker.Process, err = r.spawn(filepath.Join(r.bin, "query"), "--memory", s.memory, "--cache-dir", worker.cacheDir, "--cache-size", sharedCacheSize)
		return err
	})
	if err != nil {
		return err
	}
	fmt.Printf("  start     %7.2f s until the first answer; the snapshot was in the cache: %v\n", result.FirstStartSeconds, result.CacheWasWarm)
	if err := r.checkBuilt(ctx, mainCollection, result.Rows); err != nil {
		return err
	}

	if result.NewRecall, err = r.recallAtTargets(ctx, t, "a new worker"); err != nil {
		return err
	}
	if err := s.measureSpell(ctx, worker, search, len(bodies), result); err != nil {
		return err
	}
	if result.Recall, err = r.recallAtTargets(ctx, t, "after that"); err != nil {
		return err
	}
	if result.Resident, err = r.residentAfter(ctx, worker, s.distinct, floatBytes(result.Rows, result.Dim)); err != nil {
		return err
	}
	fmt.Printf("  memory    %v\n", result.Resident)

	worker.Kill()
	if result.RestartSeconds, err = secondsToAnswer(ctx, &worker, search, worker.Start); err != nil {
		return err
	}
	fmt.Printf("  restart   %7.2f s until a killed worker answers again\n", result.RestartSeconds)
	worker.Kill()
	if err := worker.evict(); err != nil {
		return err
	}
	if result.EvictedRestartSeconds, err = secondsToAnswer(ctx, &worker, search, worker.Start); err != nil {
		return err
	}
	fmt.Printf("            %7.2f s with none of the snapshot in the page cache\n", result.EvictedRestartSeconds)
	return r.stopWorkers()
}

// secondsToAnswer times a worker from its start until a search succeeds.
func secondsToAnswer(ctx context.Context, worker *server, search func(int) error, start func() error) (float64, error) {
	const (
		retryEvery = 10 * time.Millisecond
		// A first start may download tens of gigabytes.
		patience = 4 * teststack.Patience
	)
	began := time.Now()
	if err := start(); err != nil {
		return 0, err
	}
	for {
		err := search(0)
		switch {
		case err == nil:
			return time.Since(began).Seconds(), nil
		case !worker.Running() || time.Since(began) > patience:
			return 0, fmt.Errorf("the query worker does not answer: %w\n%s", err, worker.Tail())
		case !pause.For(ctx, retryEvery):
			return 0, ctx.Err()
		}
	}
}

func (r *rig) recallAtTargets(ctx context.Context, t *truth, when string) (results []recallResult, _ error) {
	for _, target := range []float64{0, 0.99} {
		result, err := r.recallOf(ctx, mainCollection, t, client.Query{Recall: target})
		if err != nil {
			return results, err
		}
		results = append(results, result)
		fmt.Printf("  recall    %v in batches, %s\n", result, when)
	}
	return results, nil
}

func (s *scaleRun) measureSpell(ctx context.Context, worker server, search func(int) error, queries int, result *scaleResult) error {
	before, err := usage.ReadsOf(worker.PID())
	if err != nil {
		return err
	}
	spell := &load{callers: callersPerCore * runtime.NumCPU(), call: search}
	if err := spell.run(ctx, queries, s.spell); err != nil {
		return err
	}
	after, err := usage.ReadsOf(worker.PID())
	if err != nil {
		return err
	}
	result.QPS, result.Latency = spell.rate(), summarise(spell.samples)
	result.DiskBytes = float64(after.DiskBytes-before.DiskBytes) / float64(len(spell.samples))
	fmt.Printf("  searches  %7.0f a second, going round %d queries with %d in flight; %.1f KiB from disk for each; %v\n",
		result.QPS, queries, spell.callers, result.DiskBytes/1024, result.Latency)
	return nil
}
