package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/cairn-search/cairn/bench/internal/usage"
	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

// scrapes is how often a worker's metrics are read in one window. Each costs it some processor time.
const scrapes = 8

// watched is a worker whose metrics and store requests can be read.
type watched struct {
	*teststack.Process
	name  string
	http  string
	proxy *countingProxy
}

// metrics returns those of the worker's series that have no labels.
func (w *watched) metrics() (map[string]float64, error) {
	page, err := teststack.Fetch(w.http, "/metrics")
	values := map[string]float64{}
	for line := range strings.Lines(page) {
		name, text, _ := strings.Cut(strings.TrimSpace(line), " ")
		if value, err := strconv.ParseFloat(text, 64); err == nil && !strings.Contains(name, "{") {
			values[name] = value
		}
	}
	return values, err
}

func (w *watched) sleepingGauge() string { return "cairn_" + w.name + "_sleeping_collections" }

// footprint is what a worker took during a window.
type footprint struct {
	Worker   string        `json:"worker"`
	Requests []requestRate `json:"store_requests"`
	// CPU is a share of one core.
	CPU float64 `json:"cpu"`
	// Heap is the least of the samples of Go's heap and stacks in use, which is the one with the least garbage.
	Heap int64 `json:"heap_bytes"`
	// The rest are from the end of the window.
	Resident   int64 `json:"resident_bytes"`
	Sockets    int   `json:"sockets"`
	Goroutines int   `json:"goroutines"`
	Sleeping   int   `json:"sleeping_collections"`
}

type requestRate struct {
	requestKind
	PerSecond float64 `json:"per_second"`
}

// rate adds up the store requests a second that are about one group of collections, or all if about is empty.
func (f footprint) rate(about string) (sum float64) {
	for _, r := range f.Requests {
		if about == "" || r.About == about {
			sum += r.PerSecond
		}
	}
	return sum
}

func (f footprint) String() string {
	kinds := make([]string, len(f.Requests))
	for i, r := range f.Requests {
		kinds[i] = fmt.Sprintf("%s %s %.2f", r.About, r.Method, r.PerSecond)
	}
	return fmt.Sprintf("%-7s %5.1f%% of a core, %6.1f MiB resident, %6.1f MiB of heap, %4d sockets, %5d goroutines, %d asleep\n"+
		"          %.2f store requests/s, by the collection that they name: %s",
		f.Worker, 100*f.CPU, mib(f.Resident), mib(f.Heap), f.Sockets, f.Goroutines, f.Sleeping, f.rate(""), strings.Join(kinds, ", "))
}

// footprints watches some workers for the length of a window.
func footprints(ctx context.Context, workers []*watched, window time.Duration) (_ []footprint, err error) {
	all, cpuBefore := make([]footprint, len(workers)), make([]time.Duration, len(workers))
	start := time.Now()
	for i, w := range workers {
		all[i] = footprint{Worker: w.name, Heap: math.MaxInt64}
		w.proxy.take()
		if cpuBefore[i], err = usage.CPUOf(w.PID()); err != nil {
			return nil, err
		}
	}
	for range scrapes {
		if !pause.For(ctx, window/scrapes) {
			return nil, ctx.Err()
		}
		for i, w := range workers {
			if err := all[i].scrape(w); err != nil {
				return nil, fmt.Errorf("%s: %w\n%s", w.name, err, w.Tail())
			}
		}
	}
	for i, w := range workers {
		if err := all[i].finish(w, cpuBefore[i], time.Since(start)); err != nil {
			return nil, err
		}
	}
	return all, nil
}

func (f *footprint) scrape(w *watched) error {
	metrics, err := w.metrics()
	f.Heap = min(f.Heap, int64(metrics["go_memstats_heap_alloc_bytes"]+metrics["go_memstats_stack_inuse_bytes"]))
	f.Goroutines, f.Sleeping = int(metrics["go_goroutines"]), int(metrics[w.sleepingGauge()])
	return err
}

func (f *footprint) finish(w *watched, cpuBefore, elapsed time.Duration) error {
	for kind, count := range w.proxy.take() {
		f.Requests = append(f.Requests, requestRate{kind, float64(count) / elapsed.Seconds()})
	}
	slices.SortFunc(f.Requests, func(a, b requestRate) int {
		return cmp.Or(strings.Compare(a.About, b.About), strings.Compare(a.Method, b.Method))
	})
	cpu, cpuErr := usage.CPUOf(w.PID())
	memory, memoryErr := usage.MemoryOf(w.PID())
	sockets, socketsErr := usage.SocketsOf(w.PID())
	f.CPU, f.Resident, f.Sockets = (cpu-cpuBefore).Seconds()/elapsed.Seconds(), memory.Resident, sockets
	return errors.Join(cpuErr, memoryErr, socketsErr)
}

// printAdded prints what some idle collections add to each worker.
func printAdded(alone, with []footprint, idle int) {
	fmt.Printf("  What the %d idle ones add\n", idle)
	var requests, named, unnamed float64
	for i, after := range with {
		before := alone[i]
		each := func(bytes int64) float64 { return float64(bytes) / 1000 / float64(idle) }
		fmt.Printf("  %-7s %+5.1f%% of a core, %+6.1f KB resident and %+6.1f KB of heap each, %+d sockets, %+d goroutines, %+.2f store requests/s\n",
			after.Worker, 100*(after.CPU-before.CPU), each(after.Resident-before.Resident), each(after.Heap-before.Heap),
			after.Sockets-before.Sockets, after.Goroutines-before.Goroutines, after.rate("")-before.rate(""))
		requests += after.rate("") - before.rate("")
		named += after.rate(idleGroup)
		unnamed += after.rate("none") - before.rate("none")
	}
	fmt.Printf("  in all  %+.2f store requests/s: %+.2f that name an idle collection, %+.2f that name none, and %+.2f that name an active one\n",
		requests, named, unnamed, requests-named-unnamed)
}
