package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"runtime"
	"slices"
	"strings"
	"time"
)

var allParts = []string{"ingest", "recall", "nats", "shards", "freshness", "contention"}

func (o options) wants(part string) bool { return slices.Contains(o.parts, part) }

// partsBenchmark measures loading, searching and the two together, on one collection that fits in memory.
func partsBenchmark(flags *flag.FlagSet) benchmark {
	o := options{turns: 3}
	parts := flags.String("parts", strings.Join(allParts, ","), "what to measure")
	o.declareData(flags)
	flags.IntVar(&o.rate, "rate", 10000, "vectors written each second while freshness is measured")
	flags.DurationVar(&o.phase, "phase", 10*time.Second, "length of a freshness phase; a throughput turn takes a tenth of it")
	flags.BoolVar(&o.narrow, "narrow", false, "load through the Go client, which sends the narrowest exact type, and not as float32")
	flags.BoolVar(&o.oneRowJSON, "one-row-json", false, "load each row as a JSON message of its own, and not in Arrow batches")
	return func(ctx context.Context, dir string) (any, error) {
		o.parts = strings.Split(*parts, ",")
		switch {
		case slices.ContainsFunc(o.parts, func(p string) bool { return !slices.Contains(allParts, p) }):
			return nil, fmt.Errorf("-parts takes any of %s", strings.Join(allParts, ","))
		case o.rate < writesPerSecond:
			return nil, fmt.Errorf("-rate must be at least %d", writesPerSecond)
		case o.phase <= 0:
			return nil, errors.New("-phase must be above zero")
		}
		var figures report
		return &figures, withRig(ctx, dir, o, func(r *rig) error {
			r.report = &figures
			figures = report{Data: r.data.name, Rows: len(r.data.rows), Dim: r.data.Dim, Cores: runtime.NumCPU(), Partitions: o.partitions}
			return r.measure(ctx)
		})
	}
}

// report is the JSON output. Parts that did not run are left out.
type report struct {
	Data         string  `json:"data"`
	Rows         int     `json:"rows"`
	Dim          int     `json:"dim"`
	Cores        int     `json:"cores"`
	Partitions   int     `json:"partitions"`
	BuildSeconds float64 `json:"build_seconds"`

	Ingest     []ingestResult    `json:"ingest,omitempty"`
	Recall     []recallResult    `json:"recall,omitempty"`
	NATS       []natsResult      `json:"nats,omitempty"`
	Shards     *shardsResult     `json:"shards,omitempty"`
	Freshness  *freshnessResult  `json:"freshness,omitempty"`
	Contention *contentionResult `json:"contention,omitempty"`
}

// measure runs the steps that the parts need. Those that change the collection come last.
func (r *rig) measure(ctx context.Context) error {
	for _, step := range []struct {
		name   string
		wanted bool
		run    func(context.Context) error
	}{
		{"loading", true, r.loadMain},
		{"building", true, r.buildMain},
		{"measuring recall", r.wants("recall"), r.measureRecall},
		{"measuring NATS", r.wants("nats"), r.measureNATS},
		{"measuring shards", r.wants("shards"), r.measureShards},
		{"measuring freshness", r.wants("freshness"), r.measureFreshness},
		{"measuring ingest with a model", r.wants("ingest"), r.measureIngestWithModel},
		{"measuring contention", r.wants("contention"), r.measureContention},
	} {
		if !step.wanted {
			continue
		}
		slog.Info(step.name)
		if err := step.run(ctx); err != nil {
			return fmt.Errorf("%s: %w", step.name, err)
		}
	}
	return nil
}
