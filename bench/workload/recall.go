package workload

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"runtime"
	"slices"
	"time"

	"github.com/cairn-search/cairn/bench/rig"
	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/benchkit"
)

func init() {
	register("recall", "The recall that a query worker delivers, for each target and kind of query.", &recall{})
}

type recall struct {
	Cases  []string      `arg:"" help:"Each is a data set's folder, with others that have more queries for its rows after commas; or tenants, populations, projected or outliers."`
	Rows   int           `placeholder:"N" help:"Use only a data set's first N rows."`
	States []string      `default:"clean" enum:"clean,tail,shards,updates" help:"How the rows are held: some of ${enum}."`
	Speed  bool          `help:"Measure what the default effort costs, beside the narrowest beam."`
	Settle time.Duration `default:"75s" help:"How long audits see only easy queries."`
}

// state is a way to hold a case's rows.
type state struct {
	shards int
	// tail is the share of the rows that are written after the last build.
	tail float64
	// updates is how many builds come after the first. Each adds a hundredth of the rows, and deletes half as many that
	// the next puts back.
	updates int
}

var states = map[string]state{"clean": {1, 0, 0}, "tail": {1, 0.1, 0}, "shards": {4, 0, 0}, "updates": {1, 0, 20}}

// settings is every k with every target.
var settings = func() (all []client.Query) {
	for _, k := range []int{1, 10, benchkit.TruthDepth} {
		for _, target := range []float64{0.9, 0.95, 0.99} {
			all = append(all, client.Query{K: k, Recall: target})
		}
	}
	return all
}()

// recallRun is a case in one state. The state's name is also the collection's.
type recallRun struct {
	*recall
	*testCase
	*rig.Rig
	state string
	out   benchkit.Report
}

func (w *recall) run(ctx context.Context, out benchkit.Report) {
	for _, name := range w.Cases {
		c := loadCase(name, w.Rows)
		for _, state := range w.States {
			slog.Info("measuring", "case", name, "state", state)
			rig.Run(ctx, rig.Options{Schema: c.schema, Partitions: 1}, func(r *rig.Rig) { (&recallRun{w, c, r, state, out}).measure() })
		}
	}
}

func (r *recallRun) measure() {
	inTail := r.fill(states[r.state])
	// Without audits, every query is a worker's first.
	worker := r.Serve(r.state, "--audit-share=0")
	r.Expect(r.state, len(r.rows), inTail)
	r.findTruth()
	defer r.out.Line("")
	r.out.Line("%s, %s", r.name, r.state)
	if r.Speed {
		r.reportSpeed()
		return
	}
	head := "KIND\tWORKER"
	for _, q := range settings {
		head += fmt.Sprintf("\t%d/%g", q.K, q.Recall)
	}
	r.out.Line("%s\tWORST", head)
	r.report("new", r.kinds, 0)
	if r.state == "clean" {
		rig.Check(worker.Stop())
		r.reportAudited()
	}
}

// fill writes and builds the rows in a random order, and returns how many it leaves in the tail.
func (r *recallRun) fill(s state) int {
	rows, late := slices.Clone(r.rows[:len(r.rows)-r.late]), r.rows[len(r.rows)-r.late:]
	rand.New(rand.NewPCG(1, 2)).Shuffle(len(rows), func(a, b int) { rows[a], rows[b] = rows[b], rows[a] })
	inTail, step := int(s.tail*float64(len(rows))), len(rows)/100
	tail, added, first := rows[:inTail], rows[inTail:][:s.updates*step], rows[inTail+s.updates*step:]
	r.Prepare(r.state, s.shards, first)
	var deleted index.Rows
	for i := range s.updates {
		writes := slices.Concat(added[i*step:][:step], deleted)
		deleted = first[i*step:][:step/2]
		if i < s.updates-1 {
			for _, row := range deleted {
				writes = append(writes, index.Row{ID: row.ID, Kind: index.Delete})
			}
		}
		r.Update(r.state, writes)
	}
	if inTail > 0 {
		r.Write(r.state, slices.Concat(tail, late))
		return inTail + r.late
	}
	r.Update(r.state, late)
	return 0
}

// findTruth finds the truth of every kind, unless the case's run in another state has.
func (r *recallRun) findTruth() {
	for _, k := range r.kinds {
		switch {
		case k.truth != nil:
		case k.grouped || k.paged:
			r.askTruth(k)
		default:
			k.truth = rig.Must(benchkit.Scan(r.Ctx, r.schema, r.rows, k.vectors, func(q, row int) bool { return r.passes(&k.queries[q], row) }))
		}
	}
}

// askTruth takes the truth of groups and pages from exact searches. A second page comes after the true first.
func (r *recallRun) askTruth(k *kind) {
	k.truth = make([]benchkit.Truth, len(k.queries))
	r.InParallel(len(k.queries), runtime.NumCPU(), func(n int) {
		hits := r.search(k, n, client.Query{K: index.DefaultK + benchkit.TruthDepth, Exact: true}).Hits
		if len(hits) <= index.DefaultK {
			rig.Failf("too few rows for %s", k.name)
		}
		if k.paged {
			k.queries[n].after, hits = &hits[index.DefaultK-1], hits[index.DefaultK:]
		}
		for _, hit := range hits {
			k.truth[n].Add(benchkit.RowNumber(hit.ID), hit.Distance)
		}
	})
}

// search sends the nth query of a kind, with the k and effort of q.
func (r *recallRun) search(k *kind, n int, q client.Query) client.Result {
	asked := k.queries[n]
	q.Like, q.PageAfter = asked.like, asked.after
	if asked.like == nil {
		q.Vector = k.vectors[n]
	}
	if asked.passes != nil {
		q.Filter = map[string]any{r.field: map[string]any{"$in": asked.passes}}
	}
	if k.grouped {
		q.GroupBy = groupField
	}
	return rig.Must(r.Client.Search(r.Ctx, r.state, q)).Results[0]
}

// searchEasy sends a batch of the case's first kind, from a random place.
func (r *recallRun) searchEasy(count int, q client.Query) {
	easy := r.kinds[0].vectors
	q.Vectors = easy[rand.IntN(len(easy)-count):][:count]
	rig.Must(r.Client.Search(r.Ctx, r.state, q))
}

// reportAudited lets a worker's audits see nothing but easy queries for a time. It then measures one kind after another,
// and then all as a rare part of the load.
func (r *recallRun) reportAudited() {
	const rareOneIn = 50
	r.Serve(r.state)
	easy := &rig.Steady{PerSecond: 50, Call: func(n int) { r.searchEasy(1, settings[n%len(settings)]) }}
	r.During(func() { r.Sleep(r.Settle) }, easy)
	others := r.kinds[1:]
	for _, k := range others {
		r.report("after a change", []*kind{k}, 0)
	}
	r.report("2% of the load", others, rareOneIn-len(others))
}

// report prints a line for each kind, which ends with the least that recall was above its target.
func (r *recallRun) report(worker string, kinds []*kind, easy int) {
	scores := make([][]benchkit.Score, len(settings))
	r.InParallel(len(settings), 2, func(n int) { scores[n] = r.score(kinds, easy, settings[n]) })
	for i, k := range kinds {
		cells, worst := "", 1.0
		for n, q := range settings {
			worst = min(worst, scores[n][i].Recall()-q.Recall)
			cells += fmt.Sprintf("%.3f\t", scores[n][i].Recall())
		}
		r.out.Line("%s\t%s\t%s%+.3f", k.name, worker, cells, worst)
	}
}

// score has some kinds take turns query by query, with a batch of easy queries after each round.
func (r *recallRun) score(kinds []*kind, easy int, q client.Query) []benchkit.Score {
	const mostHits = 10000 // a large k needs fewer queries, since its recall varies far less
	scores := make([]benchkit.Score, len(kinds))
	for n := range min(mostHits/q.K, queriesOfEachKind) {
		for i, k := range kinds {
			result := r.search(k, n, q)
			if err := rig.AddResult(&scores[i], k.truth[n], q.K, result); err != nil {
				rig.Failf("%s: %w", k.name, err)
			}
		}
		if easy > 0 {
			r.searchEasy(easy, q)
		}
	}
	return scores
}

// reportSpeed compares each kind of plain search, at the default k and target, with the beam that is best for it alone.
func (r *recallRun) reportSpeed() {
	r.out.Line("KIND\tRECALL\tNARROWEST BEAM\tTIME OVER ITS")
	for _, k := range r.kinds {
		if q := k.queries[0]; k.grouped || k.paged || q.like != nil || q.passes != nil {
			continue
		}
		// The batches are large enough that a request's time is mostly its searches'.
		searches := rig.Searches{Shape: rig.Shape{Batch: 100, Callers: 1}, Collection: r.state, Queries: k.vectors}
		byTarget := r.NewLoad(searches)
		got := byTarget.Recall(k.truth)
		searches.Beam = r.NarrowestBeam(searches, k.truth)
		byBeam := r.NewLoad(searches)
		rig.InTurns(9, 200*time.Millisecond, byTarget, byBeam)
		r.out.Line("%s\t%.3f\t%d\t%.2f", k.name, got, searches.Beam, byBeam.QPS()/byTarget.QPS())
	}
}
