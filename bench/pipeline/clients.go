package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"time"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

// clientsReport is the JSON output of the clients benchmark. Python's figures are only printed.
type clientsReport struct {
	Bare       latency         `json:"bare"`
	Client     latency         `json:"client"`
	BatchRates map[int]float64 `json:"queries_per_second_by_batch"`
}

func clientsBenchmark(flags *flag.FlagSet) benchmark {
	o := options{narrow: true, phase: 3 * time.Second}
	o.declareData(flags)
	flags.IntVar(&o.turns, "turns", 15, "turns of each client")
	baseline := flags.String("baseline", "", "compare with the Python package in this `folder`, such as another checkout's client/python/src")
	return func(ctx context.Context, dir string) (any, error) {
		figures := clientsReport{BatchRates: map[int]float64{}}
		return &figures, withRig(ctx, dir, o, func(r *rig) (err error) {
			r.report = new(report)
			if r.loaded, err = r.load(ctx, mainCollection, 1); err != nil {
				return err
			}
			if err := r.buildMain(ctx); err != nil {
				return err
			}
			if _, err := r.serveMain(ctx); err != nil {
				return err
			}
			if err := figures.timeGo(ctx, r); err != nil {
				return err
			}
			return r.timePython(ctx, *baseline)
		})
	}
}

func (c *clientsReport) timeGo(ctx context.Context, r *rig) error {
	bodies, err := r.data.bodies(1, k, 0)
	if err != nil {
		return err
	}
	search := func(q client.Query) error {
		_, err := r.client.Search(ctx, mainCollection, q)
		return err
	}
	queries := r.data.queries
	bare := &load{callers: 1, call: r.searcher(mainCollection, bodies)}
	single := &load{callers: 1, call: func(n int) error { return search(client.Query{Vector: queries[n], K: k}) }}
	if err := r.takeTurns(ctx, bare, single); err != nil {
		return err
	}
	c.Bare, c.Client = summarise(bare.samples), summarise(single.samples)
	fmt.Printf("\nGo\n  bare nats.go  %v\n  client        %v  %.2f of bare\n", c.Bare, c.Client, c.Client.P50/c.Bare.P50)
	for _, size := range []int{min(100, len(queries)), len(queries)} {
		batch := &load{callers: 1, call: func(int) error { return search(client.Query{Vectors: queries[:size], K: k}) }}
		if err := r.takeTurns(ctx, batch); err != nil {
			return err
		}
		c.BatchRates[size] = batch.rate() * float64(size)
		fmt.Printf("  batches of %d: %.0f queries a second\n", size, c.BatchRates[size])
	}
	return nil
}

func (r *rig) timePython(ctx context.Context, baseline string) error {
	python, err := teststack.Tool("python")
	if err != nil {
		return err
	}
	cmd := teststack.Command(ctx, append(r.env(), "PYTHONPATH=bench:client/python/src"), python, "-m", "cairnbench.clients",
		mainCollection, r.data.dir, "--turns", fmt.Sprint(r.turns), "--baseline", baseline)
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	return cmd.Run()
}
