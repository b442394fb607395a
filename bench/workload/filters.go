package workload

import (
	"cmp"
	"context"
	"encoding/json"
	"strings"
	"time"

	"github.com/cairn-search/cairn/bench/rig"
	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/benchkit"
)

func init() { register("filters", "Counting, listing and deleting rows by filter.", &filters{}) }

type filters struct{ setFlags }

// countedFilters has one condition of each kind. The first has none, and so gives the cost of a request.
var countedFilters = []string{
	`{}`, `{"colour": "c1"}`, `{"price": {"$lt": 0.5}}`, `{"tags": {"$in": [1, 2, 3]}}`,
	`{"at": {"$gte": "2024-01-06T00:00:00Z"}}`, `{"id": {"$lt": 500000}}`,
}

func (w *filters) run(ctx context.Context, out benchkit.Report) error {
	return w.withRig(ctx, realServers(), func(r *rig.Rig, set *benchkit.Set) error {
		rows := withFields(set)
		if err := r.Prepare(ctx, mainCollection, 1, rows); err != nil {
			return err
		}
		query, queryErr := r.Serve(mainCollection)
		_, ingestErr := r.Spawn("ingest")
		if err := cmp.Or(queryErr, ingestErr); err != nil {
			return err
		}
		out.Line("STATE\tCOUNT OF\tROWS\tTHE FIRST\tP50\tP99\tMAX")
		if err := timeCounts(ctx, out, r, "built", nil); err != nil {
			return err
		}
		rows.Count /= 100
		replaced, err := r.Produce(ctx, mainCollection, rows, r.Client.Put)
		if err != nil {
			return err
		}
		if err := timeCounts(ctx, out, r, "1% in the tail", replaced); err != nil {
			return err
		}
		return timeCommands(ctx, out, r, query)
	})
}

func timeCounts(ctx context.Context, out benchkit.Report, r *rig.Rig, state string, after client.Offsets) error {
	const repeats = 200
	for _, filter := range countedFilters {
		selection := client.Selection{Filter: json.RawMessage(filter), After: client.Receipt{Offsets: after}}
		times, count := make(rig.Latencies, 1+repeats), 0
		for i := range times {
			start := time.Now()
			reply, err := r.Client.Count(ctx, mainCollection, selection)
			if err != nil {
				return err
			}
			times[i], count = time.Since(start), reply.Count
		}
		out.Line("%s\t%s\t%d\t%.1f ms\t%v", state, filter, count, 1000*times[0].Seconds(), times[1:])
	}
	return nil
}

// timeCommands lists a tenth of the rows and then all, and deletes a tenth and then the rest.
func timeCommands(ctx context.Context, out benchkit.Report, r *rig.Rig, query *rig.Worker) error {
	out.Line("\nCOMMAND\tSECONDS\tITS PEAK MiB\tTHE QUERY WORKER'S RISE")
	for _, args := range [][]string{
		{"rows", "--json", "--filter", `{"colour": "c1"}`}, {"rows", "--json"},
		{"delete", "--filter", `{"colour": "c1"}`}, {"delete", "--all"},
	} {
		before, err := rig.MemoryOf(query.PID())
		if err != nil {
			return err
		}
		var cost rig.Cost
		peak, err := rig.PeakAnonymous(query.PID(), func() (err error) {
			cost, err = r.Command(ctx, "cairn", append(args, mainCollection)...)
			return err
		})
		if err != nil {
			return err
		}
		out.Line("%s\t%.1f\t%.0f\t%.0f", strings.Join(args, " "), cost.Elapsed.Seconds(), mib(cost.PeakAnonymous), mib(peak-before.Anonymous))
	}
	return nil
}
