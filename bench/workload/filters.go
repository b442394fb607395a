package workload

import (
	"context"
	"encoding/json"
	"strings"
	"time"

	"github.com/cairn-search/cairn/bench/rig"
	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/benchkit"
)

func init() { register("filters", "Counting, listing and deleting rows by filter.", &filters{}) }

type filters struct{ onSet }

// countedFilters has one condition of each kind. The first has none, and so gives the cost of a request.
var countedFilters = []string{
	`{}`, `{"colour": "c1"}`, `{"price": {"$lt": 0.5}}`, `{"tags": {"$in": [1, 2, 3]}}`,
	`{"at": {"$gte": "2024-01-06T00:00:00Z"}}`, `{"id": {"$lt": 500000}}`,
}

func (w *filters) run(ctx context.Context, out benchkit.Report) {
	w.withRig(ctx, out, realServers(), func() {
		rows := withFields(w.set)
		w.Prepare(mainCollection, 1, rows)
		query := w.Serve(mainCollection)
		w.Spawn("ingest")
		out.Line("STATE\tCOUNT OF\tROWS\tTHE FIRST\tP50\tP99\tMAX")
		w.timeCounts("built", nil)
		rows.Count /= 100
		w.timeCounts("1% in the tail", w.Produce(mainCollection, rows, w.Put))
		w.timeCommands(query)
	})
}

func (w *filters) timeCounts(state string, after client.Offsets) {
	const repeats = 200
	for _, filter := range countedFilters {
		selection := client.Selection{Filter: json.RawMessage(filter), After: client.Receipt{Offsets: after}}
		times, count := make(rig.Latencies, 1+repeats), 0
		for i := range times {
			start := time.Now()
			reply := rig.Must(w.Client.Count(w.Ctx, mainCollection, selection))
			times[i], count = time.Since(start), reply.Count
		}
		w.out.Line("%s\t%s\t%d\t%.1f ms\t%v", state, filter, count, 1000*times[0].Seconds(), times[1:])
	}
}

// timeCommands lists a tenth of the rows and then all, and deletes a tenth and then the rest.
func (w *filters) timeCommands(query *rig.Worker) {
	w.out.Line("\nCOMMAND\tSECONDS\tITS PEAK MiB\tTHE QUERY WORKER'S RISE")
	for _, args := range [][]string{
		{"rows", "--json", "--filter", `{"colour": "c1"}`}, {"rows", "--json"},
		{"delete", "--filter", `{"colour": "c1"}`}, {"delete", "--all"},
	} {
		before := query.Memory()
		var cost rig.Cost
		peak := w.PeakAnonymous(query.PID(), func() { cost = w.Command("cairn", append(args, mainCollection)...) })
		w.out.Line("%s\t%.1f\t%.0f\t%.0f", strings.Join(args, " "), cost.Elapsed.Seconds(), mib(cost.PeakAnonymous), mib(peak-before.Anonymous))
	}
}
