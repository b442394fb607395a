package main

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/cairn-search/cairn/bench/internal/usage"
	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/pause"
)

// filtersReport is the JSON output of the filters benchmark.
type filtersReport struct {
	Counts []countResult   `json:"counts"`
	Jobs   []filterJobCost `json:"jobs"`
}

type countResult struct {
	State   string  `json:"state"`
	Filter  string  `json:"filter"`
	Count   int     `json:"count"`
	Latency latency `json:"latency"`
}

// filterJobCost is what a command took, and how far the query worker's anonymous memory rose meanwhile.
type filterJobCost struct {
	Command    []string `json:"command"`
	Cost       cost     `json:"cost"`
	WorkerRise int64    `json:"worker_rise_bytes"`
}

// countedFilters has one condition of each kind. The first has none, and so gives the cost of a request.
var countedFilters = []string{
	`{}`, `{"colour": "c1"}`, `{"colour": {"$ne": "c1"}}`, `{"price": {"$lt": 0.5}}`, `{"tags": {"$in": [1, 2, 3]}}`,
	`{"at": {"$gte": "2024-01-06T00:00:00Z"}}`, `{"id": {"$nin": [1, 2, 3]}}`, `{"id": {"$lt": 500000}}`,
}

func filtersBenchmark(flags *flag.FlagSet) benchmark {
	o := options{narrow: true}
	o.declareData(flags)
	return func(ctx context.Context, dir string) (any, error) {
		var figures filtersReport
		return &figures, withRig(ctx, dir, o, func(r *rig) error {
			r.report = new(report)
			return figures.measure(ctx, r)
		})
	}
}

func addFields(rows []client.Row) {
	rng, start := rand.New(rand.NewPCG(1, 1)), time.Date(2024, 1, 1, 0, 0, 0, 0, time.FixedZone("", 7200))
	for i := range rows {
		rows[i].Fields = map[string]any{
			"colour": "c" + strconv.Itoa(rng.IntN(10)), "price": rng.Float64(), "tags": []int{rng.IntN(100), rng.IntN(100)},
			"at": start.Add(time.Duration(i) * time.Second).Format(time.RFC3339),
		}
	}
}

func (f *filtersReport) measure(ctx context.Context, r *rig) (err error) {
	addFields(r.data.rows)
	if r.loaded, err = r.load(ctx, mainCollection, 1); err != nil {
		return err
	}
	if err := r.buildMain(ctx); err != nil {
		return err
	}
	worker, err := r.serveMain(ctx)
	if err != nil {
		return err
	}
	if err := f.timeCounts(ctx, r, "built", client.Receipt{Offsets: r.loaded}); err != nil {
		return err
	}
	if _, err := r.startIngest(mainCollection); err != nil {
		return err
	}
	replaced, err := r.client.Put(ctx, mainCollection, r.data.rows[:len(r.data.rows)/100])
	if err != nil {
		return err
	}
	if err := f.timeCounts(ctx, r, "1% in the tail", replaced); err != nil {
		return err
	}
	for _, args := range [][]string{
		{"rows", "--json", "--filter", `{"colour": "c1"}`}, {"rows", "--json"},
		{"delete", "--filter", `{"colour": "c1"}`}, {"delete", "--all"},
	} {
		if err := f.runJob(ctx, r, worker.PID(), append(args, mainCollection)); err != nil {
			return err
		}
	}
	return nil
}

func (f *filtersReport) timeCounts(ctx context.Context, r *rig, state string, after client.Receipt) error {
	const repeats = 200
	fmt.Printf("\nCounts over NATS, %s\n", state)
	for _, filter := range countedFilters {
		result, times := countResult{State: state, Filter: filter}, make([]time.Duration, 1+repeats)
		for i := range times {
			start := time.Now()
			reply, err := r.client.Count(ctx, mainCollection, client.Selection{Filter: json.RawMessage(filter), After: after})
			if err != nil {
				return err
			}
			times[i], result.Count = time.Since(start), reply.Count
		}
		result.Latency = summarise(times[1:])
		f.Counts = append(f.Counts, result)
		fmt.Printf("  %-42s %8d rows  %v; the first %.1f ms\n", filter, result.Count, result.Latency, times[0].Seconds()*1000)
	}
	return nil
}

func (f *filtersReport) runJob(ctx context.Context, r *rig, worker int, args []string) error {
	running, stop := context.WithCancel(ctx)
	defer stop()
	samples := make(chan []int64)
	go func() {
		var anonymous []int64
		for sampling := true; sampling; sampling = pause.For(running, sampleEvery) {
			memory, _ := usage.MemoryOf(worker) // costOf reports a system without it
			anonymous = append(anonymous, memory.Anonymous)
		}
		samples <- anonymous
	}()
	job, err := r.costOf(ctx, args...)
	stop()
	anonymous := <-samples
	rise := slices.Max(anonymous) - anonymous[0]
	f.Jobs = append(f.Jobs, filterJobCost{args, job, rise})
	fmt.Printf("\ncairn %q\n  %v; the query worker rose by %.0f MiB\n", args, job, mib(rise))
	return err
}
