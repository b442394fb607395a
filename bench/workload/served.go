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
	onSet
	Programs   []string      `type:"existingdir" placeholder:"DIR" help:"Folders of programs, which take turns on the same snapshots. The first loads and builds, so it should be the oldest. The default is the checkout's."`
	Shards     []int         `default:"1,4" help:"Shard counts. Each shard gets a worker of its own."`
	WorkerFlag []string      `sep:"none" placeholder:"FLAG" help:"A flag for the query workers, as in --worker-flag=--audit-share=0."`
	Turns      int           `default:"6" help:"Turns of each folder at each figure."`
	Turn       time.Duration `default:"200ms" help:"The length of a turn."`
}

func (s *served) run(ctx context.Context, out benchkit.Report) {
	if len(s.Programs) == 0 {
		s.Programs = []string{""}
	}
	s.withRig(ctx, out, rig.Options{Programs: s.Programs[0]}, func() {
		truth := rig.Must(s.set.Truth(ctx))
		out.Line("SHARDS\tIN FLIGHT × BATCH\tFIELDS\tRECALL\tQUERIES/S\tCPU µS\tOVER THE FIRST'S\tPROGRAMS")
		for _, shards := range s.Shards {
			s.measure(truth, shards)
		}
	})
}

// deployment is the query workers from one folder of programs.
type deployment struct {
	*rig.Rig
	workers []*rig.Worker
}

func (s *served) measure(truth []benchkit.Truth, shards int) {
	name := fmt.Sprint("shards-", shards)
	s.Prepare(name, shards, withFields(s.set))
	var deployments []deployment
	for _, programs := range s.Programs {
		d := deployment{Rig: s.Fork(programs)}
		for shard := range shards {
			w := d.Serve(name, append([]string{"--shard", strconv.Itoa(shard)}, s.WorkerFlag...)...)
			defer w.Kill()
			d.workers = append(d.workers, w)
		}
		d.Expect(name, s.set.Base.Len(), 0)
		deployments = append(deployments, d)
	}
	for _, shape := range rig.Shapes {
		for _, fields := range [][]string{nil, {"*"}} {
			s.compare(deployments, rig.Searches{Shape: shape, Collection: name, Queries: s.set.Queries, Fields: fields}, truth)
		}
	}
}

func (s *served) compare(deployments []deployment, searches rig.Searches, truth []benchkit.Truth) {
	loads, recalls := make([]*rig.Load, len(deployments)), make([]float64, len(deployments))
	for i, d := range deployments {
		searches.Workers = d.workers
		loads[i] = d.NewLoad(searches)
		recalls[i] = loads[i].Recall(truth) // which also warms the workers up
	}
	rig.InTurns(s.Turns, s.Turn, loads...)
	for i, l := range loads {
		s.out.Line("%d\t%v\t%t\t%.4f\t%.0f\t%.1f\t%.2f\t%s", len(l.Workers), l.Shape, l.Fields != nil, recalls[i], l.QPS(),
			l.CPUMicros(), l.CPUMicros()/loads[0].CPUMicros(), deployments[i].Programs)
	}
}
