package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/testkit/benchset"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

// stateFile, in the work folder, is what a later run needs to go on from there.
const stateFile = "scale.json"

// scaleResult is the figures for one size.
type scaleResult struct {
	// Data says what the rows were generated from.
	Data     string `json:"data"`
	Rows     int    `json:"rows"`
	Dim      int    `json:"dim"`
	DirStore bool   `json:"directory_store"`
	Memory   string `json:"memory"`

	LoadSeconds float64    `json:"load_seconds"`
	Build       cost       `json:"build"`
	Snapshot    index.Info `json:"snapshot"`
	scaleServing
}

type scaleState struct {
	Result *scaleResult `json:"result"`
	Radii  []float64    `json:"radii"`
}

// scaleRun is one run of the scale benchmark.
type scaleRun struct {
	sizes    []int
	memory   string
	store    string
	resume   string
	spell    time.Duration
	distinct int

	blend   *benchset.Blend
	results []*scaleResult
}

// scaleBenchmark loads, builds and serves generated collections that are larger than memory.
func scaleBenchmark(flags *flag.FlagSet) benchmark {
	s := new(scaleRun)
	var o options
	flags.Func("rows", "generate `N` rows; repeat it to see how the figures grow (default 1000000)", func(text string) error {
		rows, err := strconv.Atoi(text)
		if err != nil || rows < k {
			return fmt.Errorf("give a whole number of at least %d", k)
		}
		s.sizes = append(s.sizes, rows)
		return nil
	})
	flags.IntVar(&o.queries, "queries", 1000, "use the set's first `N` queries")
	flags.IntVar(&o.partitions, "partitions", 4, "partitions of the topic")
	flags.StringVar(&s.memory, "memory", "6GiB", "the limit of the build and of the query worker, a `size`")
	flags.StringVar(&s.store, "store", "auto", "s3, dir, or auto for s3 if the disk has room for it")
	flags.DurationVar(&s.spell, "spell", 30*time.Second, "how long to measure throughput for")
	flags.IntVar(&s.distinct, "distinct", 20_000, "different queries to answer before the worker's memory is read")
	flags.BoolVar(&o.keep, "keep", false, "keep the largest size's work folder")
	flags.StringVar(&s.resume, "resume", "", "serve from this kept work `folder` again, after a build if it has no snapshot")
	return func(ctx context.Context, dir string) (any, error) {
		switch {
		case s.spell <= 0 || s.distinct < 1:
			return nil, errors.New("-spell and -distinct must be above zero")
		case s.resume != "" && len(s.sizes) > 0:
			return nil, errors.New("-resume takes the number of rows from its folder: leave out -rows")
		}
		return &s.results, s.run(ctx, dir, o)
	}
}

func (s *scaleRun) run(ctx context.Context, dir string, o options) error {
	var state scaleState
	if s.resume != "" {
		text, err := os.ReadFile(filepath.Join(s.resume, stateFile))
		if err == nil {
			err = json.Unmarshal(text, &state)
		}
		if err != nil || state.Result == nil {
			return fmt.Errorf("%s is not the work folder of a finished load (%v)", s.resume, err)
		}
		o.queries = len(state.Radii)
	}
	data, err := readDataset(dir, 0, o.queries)
	if err != nil {
		return err
	}
	if data.Metric != index.Cosine {
		return fmt.Errorf("%s has the metric %s: rows can only be blended from a cosine set", data.name, data.Metric)
	}
	sources := make([][]float32, len(data.rows))
	for i, row := range data.rows {
		sources[i] = row.Vector
	}
	s.blend = benchset.NewBlend(sources)
	label := fmt.Sprintf("generated from the %d rows of %s", len(data.rows), data.name)

	if s.resume != "" {
		if state.Result.Data != label {
			return fmt.Errorf("the rows in %s were %s", s.resume, state.Result.Data)
		}
		if o.servers.Dir, err = filepath.Abs(s.resume); err != nil {
			return err
		}
		o.servers.NoKafka, o.dirStore, o.keep = true, state.Result.DirStore, true
		return runRig(ctx, data, o, func(r *rig) error { return s.measure(ctx, r, state) })
	}

	if len(s.sizes) == 0 {
		s.sizes = []int{1_000_000}
	}
	slices.Sort(s.sizes)
	// Every size gets the store that the largest needs, so that their times can be compared.
	if o.dirStore, err = chooseStore(s.store, slices.Max(s.sizes), data.Dim); err != nil {
		return err
	}
	for i, rows := range s.sizes {
		slog.Info("finding the true neighbours", "rows", rows, "queries", len(data.queries))
		state := scaleState{
			Result: &scaleResult{Data: label, Rows: rows, Dim: data.Dim, DirStore: o.dirStore},
			Radii:  s.blend.Radii(rows, data.queries, k),
		}
		debug.FreeOSMemory() // the page cache has more use for it
		o := o
		o.keep = o.keep && i == len(s.sizes)-1
		if err := runRig(ctx, data, o, func(r *rig) error { return s.measure(ctx, r, state) }); err != nil {
			return fmt.Errorf("%d rows: %w", rows, err)
		}
	}
	printGrowth(s.results)
	return nil
}

// measure does the steps that state has no figures for, and then serves.
func (s *scaleRun) measure(ctx context.Context, r *rig, state scaleState) error {
	result := state.Result
	s.results = append(s.results, result)
	fmt.Printf("\n%d rows of %d dimensions, %s: %.2f GB of floats; store %s; %d cores, shared by every process\n",
		result.Rows, result.Dim, result.Data, gigabytes(floatBytes(result.Rows, result.Dim)), r.storeLocation(), runtime.NumCPU())
	if result.LoadSeconds == 0 {
		if err := s.load(ctx, r, result); err != nil {
			return fmt.Errorf("loading: %w", err)
		}
		if err := writeJSON(r.path(stateFile), state); err != nil {
			return err
		}
	}
	fmt.Printf("  load      %7.1f s, %.0f generated rows/s\n", result.LoadSeconds, float64(result.Rows)/result.LoadSeconds)

	if result.Build.Seconds == 0 {
		if err := s.build(ctx, r, result); err != nil {
			return fmt.Errorf("building: %w", err)
		}
		if err := writeJSON(r.path(stateFile), state); err != nil {
			return err
		}
	}
	fmt.Printf("  build     %v, with --memory %s\n", result.Build, result.Memory)
	for _, stage := range result.Build.Stages {
		fmt.Printf("            %7.0f s, %7.1f MiB anonymous: %s\n", stage.Seconds, mib(stage.PeakAnonymous), stage.Name)
	}
	fmt.Printf("  snapshot  %.2f GB, of which the walk reads %.2f; %s\n",
		gigabytes(result.Snapshot.Bytes), gigabytes(result.Snapshot.WalkBytes), result.Snapshot.Encoding)

	vector := func(row int) []float32 { return s.blend.Row(row, make([]float32, result.Dim)) }
	return s.serve(ctx, r, result, &truth{metric: index.Cosine, queries: r.data.queries, radii: state.Radii, rows: result.Rows, vector: vector})
}

func gigabytes(bytes int64) float64 { return float64(bytes) / 1e9 }

// load times the rows from their generation until they are in the store. It then discards Kafka, whose copy
// the disk may have no room for.
func (s *scaleRun) load(ctx context.Context, r *rig, result *scaleResult) error {
	if err := r.create(ctx, mainCollection, 1); err != nil {
		return err
	}
	start := time.Now()
	worker, err := r.startIngest(mainCollection)
	if err != nil {
		return err
	}
	end, err := s.produce(ctx, r, result.Rows)
	if err != nil {
		return err
	}
	slog.Info("Kafka has every row; waiting for ingest")
	if err := r.awaitStored(ctx, worker, mainCollection, end); err != nil {
		return err
	}
	result.LoadSeconds = time.Since(start).Seconds()
	if err := r.stopWorkers(); err != nil {
		return err
	}
	return r.stack.DiscardKafka()
}

func (s *scaleRun) produce(ctx context.Context, r *rig, rows int) (client.Offsets, error) {
	var mu sync.Mutex
	all, shown := client.Offsets{}, time.Now()
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(runtime.NumCPU() + 1) // so that the cores have work while one waits for Kafka
	for first := 0; first < rows && groupCtx.Err() == nil; first += r.rowsPerPut() {
		if time.Since(shown) >= progressEvery {
			slog.Info("loading", "rows", first)
			shown = time.Now()
		}
		group.Go(func() error {
			batch := make([]client.Row, min(r.rowsPerPut(), rows-first))
			values := make([]float32, len(batch)*r.data.Dim)
			for i := range batch {
				batch[i] = client.Row{ID: strconv.Itoa(first + i), Vector: s.blend.Row(first+i, values[i*r.data.Dim:][:r.data.Dim])}
			}
			receipt, err := r.putFloat32(groupCtx, mainCollection, batch)
			mu.Lock()
			defer mu.Unlock()
			all.Merge(receipt)
			return err
		})
	}
	return all, errors.Join(group.Wait(), ctx.Err())
}

// awaitStored waits until the store has some writes, for as long as the ingest worker makes progress.
func (r *rig) awaitStored(ctx context.Context, worker *teststack.Process, name string, end client.Offsets) error {
	c, err := collection.Open(ctx, r.store, name)
	for stored := (client.Offsets{}); err == nil && !stored.Covers(end); {
		err = worker.Await(func() error {
			ends, err := c.Ends(ctx)
			if ctx.Err() == nil && (err != nil || stored.Covers(ends.Offsets())) {
				return fmt.Errorf("segments reach %v of %v (%v)", stored, end, err)
			}
			stored.Merge(ends.Offsets())
			return nil
		})
		err = errors.Join(err, ctx.Err())
	}
	return err
}

// sharedCacheSize lets the cache keep any snapshot that the disk can.
const sharedCacheSize = "1PiB"

// sharedCache is where the build leaves its snapshot for the query worker, which saves the disk a copy.
func sharedCache(r *rig) string { return r.path("shared-cache") }

func (s *scaleRun) build(ctx context.Context, r *rig, result *scaleResult) error {
	slog.Info("building", "dir", r.stack.Dir)
	// A build that was killed may have left its files, and the disk has no room for two sets.
	if err := os.RemoveAll(sharedCache(r)); err != nil {
		return err
	}
	build, err := r.costOf(ctx, "build", mainCollection, "--force", "--memory", s.memory, "--cache-dir", sharedCache(r), "--cache-size", sharedCacheSize)
	if err != nil {
		return err
	}
	result.Build, result.Memory = build, s.memory
	c, err := collection.Open(ctx, r.store, mainCollection)
	if err != nil {
		return err
	}
	part := c.Catalog().ServingPart(0)
	if part == nil {
		return errors.New("no snapshot was published")
	}
	result.Snapshot = part.Info
	return nil
}

// printGrowth gives each later size's figures as multiples of the first's.
func printGrowth(results []*scaleResult) {
	first := results[0]
	for _, later := range results[1:] {
		fmt.Printf("\nFrom %d generated rows to %d, which is %.1f times as many\n", first.Rows, later.Rows, float64(later.Rows)/float64(first.Rows))
		for _, figure := range []struct {
			name string
			of   func(*scaleResult) float64
		}{
			{"load time", func(r *scaleResult) float64 { return r.LoadSeconds }},
			{"build time", func(r *scaleResult) float64 { return r.Build.Seconds }},
			{"the build's anonymous memory", func(r *scaleResult) float64 { return float64(r.Build.PeakAnonymous) }},
			{"snapshot size", func(r *scaleResult) float64 { return float64(r.Snapshot.Bytes) }},
			{"the worker's resident memory", func(r *scaleResult) float64 { return float64(r.Resident.Resident) }},
			{"time for each query", func(r *scaleResult) float64 { return 1 / r.QPS }},
			{"time to answer after a kill", func(r *scaleResult) float64 { return r.RestartSeconds }},
		} {
			fmt.Printf("  %-30s %6.2f times\n", figure.name, figure.of(later)/figure.of(first))
		}
	}
}
