package workload

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/cairn-search/cairn/bench/rig"
	"github.com/cairn-search/cairn/internal/benchkit"
)

func init() {
	register("served", "Recall, throughput and CPU time of searches through query workers.", &served{})
}

type served struct {
	setFlags
	Programs   []string      `type:"existingdir" placeholder:"DIR" help:"Folders of programs, which take turns on the same snapshots. The first loads and builds, so it should be the oldest. The default is the checkout's."`
	Shards     []int         `default:"1,4" help:"Shard counts. Each shard gets a worker of its own."`
	WorkerFlag []string      `sep:"none" placeholder:"FLAG" help:"A flag for the query workers, as in --worker-flag=--audit-share=0."`
	Turns      int           `default:"6" help:"Turns of each folder at each figure."`
	Turn       time.Duration `default:"200ms" help:"The length of a turn."`
}

func (s *served) run(ctx context.Context, out benchkit.Report) error {
	if len(s.Programs) == 0 {
		s.Programs = []string{""}
	}
	return s.withRig(ctx, rig.Options{Programs: s.Programs[0]}, func(r *rig.Rig, set *benchkit.Set) error {
		truth, err := set.Truth(ctx)
		if err != nil {
			return err
		}
		out.Line("SHARDS\tIN FLIGHT × BATCH\tFIELDS\tRECALL\tQUERIES/S\tCPU µS\tOVER THE FIRST'S\tPROGRAMS")
		for _, shards := range s.Shards {
			if err := s.measure(ctx, out, r, set, truth, shards); err != nil {
				return fmt.Errorf("%d shards: %w", shards, err)
			}
		}
		return nil
	})
}

// deployment is the query workers from one folder of programs.
type deployment struct {
	*rig.Rig
	workers []*rig.Worker
}

func (s *served) deploy(r *rig.Rig, programs, name string, shards int) (d deployment, err error) {
	if d.Rig, err = r.Fork(programs); err != nil {
		return d, err
	}
	for shard := range shards {
		w, err := d.Serve(name, append([]string{"--shard", strconv.Itoa(shard)}, s.WorkerFlag...)...)
		if err != nil {
			return d, err
		}
		d.workers = append(d.workers, w)
	}
	return d, nil
}

func (s *served) measure(ctx context.Context, out benchkit.Report, r *rig.Rig, set *benchkit.Set, truth []benchkit.Truth, shards int) error {
	name := fmt.Sprint("shards-", shards)
	if err := r.Prepare(ctx, name, shards, withFields(set)); err != nil {
		return err
	}
	var deployments []deployment
	for _, programs := range s.Programs {
		d, err := s.deploy(r, programs, name, shards)
		if err != nil {
			return err
		}
		if err := d.Expect(ctx, name, set.Base.Len(), 0); err != nil {
			return err
		}
		for _, w := range d.workers {
			defer w.Kill()
		}
		deployments = append(deployments, d)
	}
	for _, shape := range rig.Shapes {
		for _, fields := range [][]string{nil, {"*"}} {
			searches := rig.Searches{Shape: shape, Collection: name, Queries: set.Queries, Fields: fields}
			if err := s.compare(ctx, out, deployments, searches, truth); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *served) compare(ctx context.Context, out benchkit.Report, deployments []deployment, searches rig.Searches, truth []benchkit.Truth) (err error) {
	loads, recalls := make([]*rig.Load, len(deployments)), make([]float64, len(deployments))
	for i, d := range deployments {
		searches.Workers = d.workers
		loads[i] = d.NewLoad(searches)
		if recalls[i], err = loads[i].Recall(ctx, truth); err != nil { // which also warms the workers up
			return err
		}
	}
	if err := rig.InTurns(ctx, s.Turns, s.Turn, loads...); err != nil {
		return err
	}
	for i, l := range loads {
		out.Line("%d\t%v\t%t\t%.4f\t%.0f\t%.1f\t%.2f\t%s", len(l.Workers), l.Shape, l.Fields != nil, recalls[i], l.QPS(),
			l.CPUMicros(), l.CPUMicros()/loads[0].CPUMicros(), deployments[i].Programs)
	}
	return nil
}
