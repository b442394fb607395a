package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/cairn-search/cairn/client"
)

// contentionResult compares loads by themselves with loads beside a client that asks for one exact scan after another.
type contentionResult struct {
	Alone     contentionSide `json:"load_alone"`
	WithScans contentionSide `json:"load_with_scans"`
}

type contentionSide struct {
	// Seconds is the mean time from the start of ingest until the query worker has every row.
	Seconds  float64 `json:"seconds"`
	Searches latency `json:"searches"`
	Scans    int     `json:"scans"`

	timeline timeline
}

// contentionTurns is how many loads each side gets.
const contentionTurns = 2

func (r *rig) measureContention(ctx context.Context) error {
	if _, err := r.startQuery(ctx, mainCollection); err != nil {
		return err
	}
	result := new(contentionResult)
	// The first load only fills the tail, so that all the others find it full. They go A, B, B, A, which evens out a drift.
	sides := []*contentionSide{new(contentionSide), &result.Alone, &result.WithScans, &result.WithScans, &result.Alone}
	for _, side := range sides {
		if err := r.contend(ctx, side, side == &result.WithScans); err != nil {
			return err
		}
		side.Searches = within(side.timeline.searches, window{to: time.Now()})
	}
	r.report.Contention = result
	fmt.Printf("\nSearch at %d queries/s during a load\n", searchesPerSecond)
	fmt.Printf("  alone                 %v; the load takes %.2f s\n", result.Alone.Searches, result.Alone.Seconds)
	fmt.Printf("  beside %4d scans     %v; the load takes %.2f s\n", result.WithScans.Scans, result.WithScans.Searches, result.WithScans.Seconds)
	fmt.Printf("  ratios                %.2f for the median search, and %.2f for the load\n",
		result.WithScans.Searches.P50/result.Alone.Searches.P50, result.WithScans.Seconds/result.Alone.Seconds)
	return r.stopWorkers()
}

// contend writes every row again, and searches steadily while they are ingested.
func (r *rig) contend(ctx context.Context, side *contentionSide, scans bool) error {
	end, err := r.produce(ctx, mainCollection)
	if err != nil {
		return err
	}
	group, ctx := errgroup.WithContext(ctx)
	loading, loaded := context.WithCancel(ctx)
	defer loaded()
	steadily(ctx, group, loading.Done(), searchesPerSecond, func(n int, due time.Time) error { return r.timedSearch(ctx, &side.timeline, n, due) })
	group.Go(func() error {
		for ; scans && loading.Err() == nil; side.Scans++ {
			if _, err := r.client.Search(ctx, mainCollection, client.Query{Vector: r.data.queries[0], K: k, Exact: true}); err != nil {
				return fmt.Errorf("a scan: %w", err)
			}
		}
		return nil
	})
	group.Go(func() error {
		defer loaded()
		start := time.Now()
		if _, err := r.ingest(ctx, mainCollection, end); err != nil {
			return err
		}
		_, err := r.awaitRows(ctx, mainCollection, end)
		side.Seconds += time.Since(start).Seconds() / contentionTurns
		return err
	})
	if err := group.Wait(); err != nil {
		return err
	}
	ingest := r.workers[len(r.workers)-1]
	r.workers = slices.Delete(r.workers, len(r.workers)-1, len(r.workers))
	return ingest.Stop()
}
