// Command pipeline measures Cairn end to end: the worker programs, as processes, against real Kafka,
// S3 and NATS on loopback. It starts and stops all of them itself. Run it from the repository:
//
//	go run ./bench/pipeline [-parts ingest,recall,nats,memory,freshness,contention] [-rows N] [-json FILE] DIR
//
// DIR holds base.fvecs, query.fvecs, truth.ivecs and metric. Figures go to stdout as they are
// measured, and progress to stderr. README.md beside this file says what each figure means.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"
)

var allParts = []string{"ingest", "recall", "nats", "memory", "freshness", "contention"}

type options struct {
	parts      []string
	rows       int
	queries    int
	partitions int
	rate       int
	phase      time.Duration
	narrow     bool
	json       string
}

func (o options) wants(part string) bool { return slices.Contains(o.parts, part) }

func main() {
	var o options
	parts := flag.String("parts", strings.Join(allParts, ","), "what to measure")
	flag.IntVar(&o.rows, "rows", 0, "use only the first `N` rows (default all)")
	flag.IntVar(&o.queries, "queries", 0, "use only the first `N` queries (default all, or 500 with -rows)")
	flag.IntVar(&o.partitions, "partitions", 4, "partitions of each topic")
	flag.IntVar(&o.rate, "rate", 10000, "vectors written each second while freshness is measured")
	flag.DurationVar(&o.phase, "phase", 10*time.Second, "length of a freshness phase; a throughput turn takes a tenth of it")
	flag.BoolVar(&o.narrow, "narrow", false, "load through the Go client, which sends the narrowest exact type, and not as float32")
	flag.StringVar(&o.json, "json", "", "also write the figures to this `file`")
	echoReply := flag.String("echo", "", "serve this `reply` as the bare NATS responder, which the nats part starts")
	flag.Parse()
	o.parts = strings.Split(*parts, ",")

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	var err error
	switch {
	case *echoReply != "":
		err = serveEcho(ctx, os.Getenv("CAIRN_NATS"), []byte(*echoReply))
	case flag.NArg() != 1 || o.rows < 0 || o.queries < 0 || o.rate < writesPerSecond || o.phase <= 0 ||
		slices.ContainsFunc(o.parts, func(p string) bool { return !slices.Contains(allParts, p) }):
		fmt.Fprintln(os.Stderr, "usage: pipeline [flags] DIR")
		flag.PrintDefaults()
		os.Exit(2)
	default:
		err = run(ctx, flag.Arg(0), o)
	}
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "pipeline:", err)
		os.Exit(1)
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
	Memory     *memoryResult     `json:"memory,omitempty"`
	Freshness  *freshnessResult  `json:"freshness,omitempty"`
	Contention *contentionResult `json:"contention,omitempty"`
}

func run(ctx context.Context, dir string, o options) error {
	data, err := readDataset(dir, o.rows, o.queries)
	if err != nil {
		return err
	}
	slog.Info("starting Kafka, S3 and NATS")
	r, err := startRig(ctx, data, o)
	if err != nil {
		return err
	}
	r.report = report{Data: data.name, Rows: len(data.rows), Dim: data.Dim, Cores: runtime.NumCPU(), Partitions: o.partitions}
	fmt.Printf("%s: %d rows of %d dimensions, %s; %d cores, shared by every process\n",
		data.name, len(data.rows), data.Dim, data.Metric, runtime.NumCPU())
	err = r.measure(ctx)
	r.close(err != nil && ctx.Err() == nil)
	if o.json != "" {
		text, jsonErr := json.MarshalIndent(r.report, "", "  ")
		err = errors.Join(err, jsonErr, os.WriteFile(o.json, append(text, '\n'), 0o600))
	}
	return err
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
		{"measuring memory", r.wants("memory"), r.measureMemory},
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
