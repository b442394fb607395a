package workload

import (
	"context"
	"log/slog"
	"time"

	"github.com/cairn-search/cairn/bench/rig"
	"github.com/cairn-search/cairn/internal/benchkit"
)

func init() {
	register("freshness", "The time from a write until it is searchable, without and with builds running.", &freshness{})
}

const writesPerSecond, searchesPerSecond = 50, 200

type freshness struct {
	onSet
	Batch int           `default:"200" help:"Rows in each of 50 writes a second."`
	Phase time.Duration `default:"10s" help:"The length of each phase."`
}

func (w *freshness) run(ctx context.Context, out benchkit.Report) {
	w.withRig(ctx, out, realServers(), func() {
		w.Prepare(mainCollection, 1, w.set.Rows())
		w.Serve(mainCollection)
		w.Spawn("ingest")
		writes := &rig.Steady{PerSecond: writesPerSecond, Call: func(n int) {
			// Rows are replaced, so that the collection keeps its size.
			w.writeAndSearch(mainCollection, runOfRows(w.set, n*w.Batch, w.Batch))
		}}
		searches := &rig.Steady{PerSecond: searchesPerSecond, Call: func(n int) { w.searchFor(mainCollection, n) }}
		// One write shows that ingest is up, before any is timed.
		writes.Call(0)
		wait := func() { w.Sleep(w.Phase) }
		keepBuilding := func() {
			for start := time.Now(); time.Since(start) < w.Phase; {
				w.Build(mainCollection)
			}
		}
		phase := func(name string, do func(), calls ...*rig.Steady) {
			slog.Info("measuring", "phase", name)
			w.During(do, calls...)
			out.Line("%s\t%v\t%v", name, writes.Latencies, searches.Latencies)
		}
		out.Line("PHASE\tWRITE TO SEARCHABLE: P50\tP99\tMAX\tSEARCH: P50\tP99\tMAX")
		phase("idle", wait, searches)
		phase("writes", wait, searches, writes)
		phase("writes and builds", keepBuilding, searches, writes)
	})
}
