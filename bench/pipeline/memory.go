package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"time"

	"github.com/cairn-search/cairn/internal/collection"
)

// memoryReport is the JSON output of the memory benchmark.
type memoryReport struct {
	Data       string     `json:"data"`
	FloatBytes int64      `json:"float_bytes"`
	Memory     string     `json:"memory"`
	Variants   []*variant `json:"variants"`
	// Slowdown is the quickest build under the limit over the quickest without.
	Slowdown float64 `json:"slowdown"`
	servingReport
}

// variant is one way to build the data set, with the programs that then serve it.
type variant struct {
	Name   string `json:"name"`
	Builds []cost `json:"builds"`
	// Commands has the cost of those that read the whole collection, by a name such as "export before".
	Commands map[string]cost `json:"commands,omitempty"`

	bin        string
	buildFlags []string
	collection string // the last that it built
}

func (v *variant) quickestBuild() float64 {
	seconds := v.Builds[0].Seconds
	for _, build := range v.Builds {
		seconds = min(seconds, build.Seconds)
	}
	return seconds
}

// memoryRun is one run of the memory benchmark.
type memoryRun struct {
	*rig
	memoryReport
	baselineDir string
	builds      int
	queryMemory string
	distinct    int
	beam        int

	limited, baseline *variant // the second may be nil
}

// memoryBenchmark measures building and serving in less memory than the rows take.
func memoryBenchmark(flags *flag.FlagSet) benchmark {
	m := new(memoryRun)
	var o options
	o.declareData(flags)
	flags.StringVar(&m.Memory, "memory", "180MiB", "the build's limit, a `size`")
	flags.StringVar(&m.queryMemory, "query-memory", "", "the query worker's limit, a `size` (default its own)")
	flags.StringVar(&m.baselineDir, "baseline", "", "compare with the cairn, ingest and query programs in this `folder`")
	flags.IntVar(&m.builds, "builds", 2, "builds of each kind")
	flags.IntVar(&m.distinct, "distinct", 50_000, "different queries to answer before a worker's memory is read")
	flags.IntVar(&m.beam, "beam", 0, "the effort at which throughput is measured (default the least that reaches the default recall)")
	flags.IntVar(&o.turns, "turns", 7, "turns of each worker at each throughput")
	flags.DurationVar(&o.phase, "phase", 10*time.Second, "length of a measure with the originals evicted; a throughput turn takes a tenth of it")
	return func(ctx context.Context, dir string) (any, error) {
		if min(m.builds, m.distinct, o.turns) < 1 || o.phase <= 0 {
			return nil, errors.New("-builds, -distinct, -turns and -phase must be above zero")
		}
		return &m.memoryReport, withRig(ctx, dir, o, func(r *rig) error {
			m.rig, m.Data, m.FloatBytes = r, r.data.name, floatBytes(len(r.data.rows), r.data.Dim)
			if err := m.measureBuilds(ctx); err != nil {
				return err
			}
			return m.measureServing(ctx)
		})
	}
}

func floatBytes(rows, dim int) int64 { return 4 * int64(rows) * int64(dim) }

// measureBuilds has the variants take turns, so that a slow spell costs them all alike.
func (m *memoryRun) measureBuilds(ctx context.Context) error {
	cache := []string{"--cache-dir", m.path("build-cache")}
	m.limited = &variant{Name: "limited", bin: m.bin, buildFlags: append([]string{"--memory", m.Memory}, cache...), Commands: map[string]cost{}}
	unlimited := &variant{Name: "unlimited", bin: m.bin, buildFlags: cache}
	m.Variants = []*variant{m.limited, unlimited}
	if m.baselineDir != "" {
		m.baseline = &variant{Name: "baseline", bin: m.baselineDir, Commands: map[string]cost{}}
		m.Variants = append(m.Variants, m.baseline)
	}
	fmt.Printf("\nCommands on %.0f MiB of floats, before and after a first build; limited is with --memory %s\n", mib(m.FloatBytes), m.Memory)
	for _, v := range slices.Repeat(m.Variants, m.builds) {
		if err := m.using(v.bin, func() error { return m.buildAnew(ctx, v) }); err != nil {
			return fmt.Errorf("%s: %w", v.Name, err)
		}
		if err := os.RemoveAll(m.path("build-cache")); err != nil {
			return err
		}
	}
	m.Slowdown = m.limited.quickestBuild() / unlimited.quickestBuild()
	fmt.Printf("The quickest limited build takes %.2f times as long as the quickest unlimited", m.Slowdown)
	if m.baseline != nil {
		fmt.Printf(", and %.2f times the baseline's", m.limited.quickestBuild()/m.baseline.quickestBuild())
	}
	fmt.Println()
	return nil
}

// buildAnew loads a new collection and builds it, so that each build has only the log to start from.
func (m *memoryRun) buildAnew(ctx context.Context, v *variant) error {
	if v.collection != "" {
		if err := m.discard(ctx, v.collection); err != nil {
			return err
		}
	}
	first := len(v.Builds) == 0
	v.collection = fmt.Sprintf("%s-%d", v.Name, len(v.Builds))
	slog.Info("loading", "collection", v.collection)
	if _, err := m.load(ctx, v.collection, 1); err != nil {
		return err
	}
	readAll := func(when string) error {
		if !first || v.Commands == nil {
			return nil
		}
		return m.measureCommands(ctx, v, when)
	}
	if err := readAll("before"); err != nil {
		return err
	}
	build, err := m.costOf(ctx, append([]string{"build", v.collection, "--force"}, v.buildFlags...)...)
	if err != nil {
		return err
	}
	v.Builds = append(v.Builds, build)
	fmt.Printf("  %-9s %-13s %v\n", v.Name, "build", build)
	return readAll("after")
}

// measureCommands runs those that may read every row. No query worker runs, so status must count for itself.
func (m *memoryRun) measureCommands(ctx context.Context, v *variant, when string) error {
	exported := m.path("export.parquet")
	for _, args := range [][]string{{"export", v.collection, exported}, {"verify", v.collection}, {"status", v.collection}} {
		took, err := m.costOf(ctx, args...)
		if err != nil {
			return err
		}
		label := args[0] + " " + when
		v.Commands[label] = took
		fmt.Printf("  %-9s %-13s %v\n", v.Name, label, took)
	}
	return os.Remove(exported)
}

// discard frees the disk that a collection takes. Dropping it would leave that to a builder, after a grace period.
func (r *rig) discard(ctx context.Context, name string) error {
	for object, err := range r.store.List(ctx, "data/"+name+"/", "") {
		if err == nil {
			err = r.store.Delete(ctx, object.Key)
		}
		if err != nil {
			return err
		}
	}
	return r.kafka.DeleteTopic(ctx, collection.DefaultTopic(name))
}
