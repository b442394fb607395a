package workload

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/cairn-search/cairn/bench/rig"
	"github.com/cairn-search/cairn/internal/benchkit"
)

func init() {
	register("freshness", "The time from a write until it is searchable, without and with builds running.", &freshness{})
}

const writesPerSecond, searchesPerSecond = 50, 200

type freshness struct {
	setFlags
	Batch int           `default:"200" help:"Rows in each of 50 writes a second."`
	Phase time.Duration `default:"10s" help:"The length of each phase."`
}

func (w *freshness) run(ctx context.Context, out benchkit.Report) error {
	return w.withRig(ctx, realServers(), func(r *rig.Rig, set *benchkit.Set) error {
		if err := r.Prepare(ctx, mainCollection, 1, set.Rows()); err != nil {
			return err
		}
		_, queryErr := r.Serve(mainCollection)
		_, ingestErr := r.Spawn("ingest")
		if err := cmp.Or(queryErr, ingestErr); err != nil {
			return err
		}
		writes := &rig.Steady{PerSecond: writesPerSecond, Call: func(ctx context.Context, n int) error {
			// Rows are replaced, so that the collection keeps its size.
			return writeAndSearch(ctx, r, mainCollection, runOfRows(set, n*w.Batch, w.Batch))
		}}
		searches := &rig.Steady{PerSecond: searchesPerSecond, Call: func(ctx context.Context, n int) error {
			return searchFor(ctx, r, set, mainCollection, n)
		}}
		// One write shows that ingest is up, before any is timed.
		if err := writes.Call(ctx, 0); err != nil {
			return err
		}
		wait := func(ctx context.Context) error { return sleep(ctx, w.Phase) }
		keepBuilding := func(ctx context.Context) (err error) {
			for start := time.Now(); err == nil && time.Since(start) < w.Phase; {
				_, err = r.Build(ctx, mainCollection)
			}
			return err
		}
		out.Line("PHASE\tWRITE TO SEARCHABLE: P50\tP99\tMAX\tSEARCH: P50\tP99\tMAX")
		for _, phase := range []struct {
			name  string
			do    func(context.Context) error
			calls []*rig.Steady
		}{
			{"idle", wait, []*rig.Steady{searches}},
			{"writes", wait, []*rig.Steady{searches, writes}},
			{"writes and builds", keepBuilding, []*rig.Steady{searches, writes}},
		} {
			if err := rig.During(ctx, phase.do, phase.calls...); err != nil {
				return fmt.Errorf("%s: %w", phase.name, err)
			}
			out.Line("%s\t%v\t%v", phase.name, writes.Latencies, searches.Latencies)
		}
		return nil
	})
}
