package workload

import (
	"cmp"
	"context"
	"fmt"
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
	Cases  []string      `arg:"" help:"Each is a data set's folder, with others that have more queries for its rows after commas; or chunks-10, chunks-20, chunks-50, chunks-200, wide, tenants, populations, projected or outliers."`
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

func (w *recall) run(ctx context.Context, out benchkit.Report) error {
	for _, name := range w.Cases {
		c, err := loadCase(name, w.Rows)
		if err != nil {
			return err
		}
		for _, state := range w.States {
			err := rig.Run(ctx, rig.Options{Schema: c.schema, Partitions: 1}, func(r *rig.Rig) error {
				return (&recallRun{w, c, r, state, out}).measure(ctx)
			})
			if err != nil {
				return fmt.Errorf("%s, %s: %w", name, state, err)
			}
		}
	}
	return nil
}

func (r *recallRun) measure(ctx context.Context) error {
	inTail, err := r.fill(ctx, states[r.state])
	if err != nil {
		return err
	}
	// Without audits, every query is a worker's first.
	worker, err := r.Serve(r.state, "--audit-share=0")
	if err != nil {
		return err
	}
	if err := cmp.Or(r.Expect(ctx, r.state, len(r.rows), inTail), r.findTruth(ctx)); err != nil {
		return err
	}
	defer r.out.Line("")
	r.out.Line("%s, %s", r.name, r.state)
	if r.Speed {
		return r.reportSpeed(ctx)
	}
	head := "KIND\tWORKER"
	for _, q := range settings {
		head += fmt.Sprintf("\t%d/%g", q.K, q.Recall)
	}
	r.out.Line("%s\tWORST", head)
	if err := r.report(ctx, "new", r.kinds, 0); err != nil || r.state != "clean" {
		return err
	}
	if err := worker.Stop(); err != nil {
		return err
	}
	return r.reportAudited(ctx)
}

// fill writes and builds the rows in a random order, and returns how many it leaves in the tail.
func (r *recallRun) fill(ctx context.Context, s state) (int, error) {
	rows, late := slices.Clone(r.rows[:len(r.rows)-r.late]), r.rows[len(r.rows)-r.late:]
	rand.New(rand.NewPCG(1, 2)).Shuffle(len(rows), func(a, b int) { rows[a], rows[b] = rows[b], rows[a] })
	inTail, step := int(s.tail*float64(len(rows))), len(rows)/100
	tail, added, first := rows[:inTail], rows[inTail:][:s.updates*step], rows[inTail+s.updates*step:]
	if err := r.Prepare(ctx, r.state, s.shards, first); err != nil {
		return 0, err
	}
	var deleted index.Rows
	for i := range s.updates {
		writes := slices.Concat(added[i*step:][:step], deleted)
		deleted = first[i*step:][:step/2]
		if i < s.updates-1 {
			for _, row := range deleted {
				writes = append(writes, index.Row{ID: row.ID, Kind: index.Delete})
			}
		}
		if _, err := r.Update(ctx, r.state, writes); err != nil {
			return 0, err
		}
	}
	if inTail > 0 {
		return inTail + r.late, r.Write(ctx, r.state, slices.Concat(tail, late))
	}
	_, err := r.Update(ctx, r.state, late)
	return 0, err
}

// findTruth finds the truth of every kind, unless the case's run in another state has.
func (r *recallRun) findTruth(ctx context.Context) (err error) {
	for _, k := range r.kinds {
		switch {
		case k.truth != nil:
		case k.grouped || k.paged:
			err = r.askTruth(ctx, k)
		default:
			k.truth, err = benchkit.Scan(ctx, r.schema, r.rows, k.vectors, func(q, row int) bool { return r.passes(&k.queries[q], row) })
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// askTruth takes the truth of groups and pages from exact searches. A second page comes after the true first.
func (r *recallRun) askTruth(ctx context.Context, k *kind) error {
	k.truth = make([]benchkit.Truth, len(k.queries))
	return inParallel(ctx, len(k.queries), runtime.NumCPU(), func(ctx context.Context, n int) error {
		result, err := r.search(ctx, k, n, client.Query{K: index.DefaultK + benchkit.TruthDepth, Exact: true})
		hits := result.Hits
		if err != nil || len(hits) <= index.DefaultK {
			return cmp.Or(err, fmt.Errorf("too few rows for %s", k.name))
		}
		if k.paged {
			k.queries[n].after, hits = &hits[index.DefaultK-1], hits[index.DefaultK:]
		}
		for _, hit := range hits {
			k.truth[n].Add(benchkit.RowNumber(hit.ID), hit.Distance)
		}
		return nil
	})
}

// search sends the nth query of a kind, with the k and effort of q.
func (r *recallRun) search(ctx context.Context, k *kind, n int, q client.Query) (client.Result, error) {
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
	reply, err := r.Client.Search(ctx, r.state, q)
	if err != nil {
		return client.Result{}, err
	}
	return reply.Results[0], nil
}

// searchEasy sends a batch of the case's first kind, from a random place.
func (r *recallRun) searchEasy(ctx context.Context, count int, q client.Query) error {
	easy := r.kinds[0].vectors
	q.Vectors = easy[rand.IntN(len(easy)-count):][:count]
	_, err := r.Client.Search(ctx, r.state, q)
	return err
}

// reportAudited lets a worker's audits see nothing but easy queries for a time. It then measures one kind after another,
// and then all as a rare part of the load.
func (r *recallRun) reportAudited(ctx context.Context) error {
	const rareOneIn = 50
	if _, err := r.Serve(r.state); err != nil {
		return err
	}
	easy := &rig.Steady{PerSecond: 50, Call: func(ctx context.Context, n int) error { return r.searchEasy(ctx, 1, settings[n%len(settings)]) }}
	if err := rig.During(ctx, func(ctx context.Context) error { return sleep(ctx, r.Settle) }, easy); err != nil {
		return err
	}
	others := r.kinds[1:]
	for _, k := range others {
		if err := r.report(ctx, "after a change", []*kind{k}, 0); err != nil {
			return err
		}
	}
	return r.report(ctx, "2% of the load", others, rareOneIn-len(others))
}

// report prints a line for each kind, which ends with the least that recall was above its target.
func (r *recallRun) report(ctx context.Context, worker string, kinds []*kind, easy int) error {
	scores := make([][]benchkit.Score, len(settings))
	err := inParallel(ctx, len(settings), 2, func(ctx context.Context, n int) (err error) {
		scores[n], err = r.score(ctx, kinds, easy, settings[n])
		return err
	})
	if err != nil {
		return err
	}
	for i, k := range kinds {
		cells, worst := "", 1.0
		for n, q := range settings {
			worst = min(worst, scores[n][i].Recall()-q.Recall)
			cells += fmt.Sprintf("%.3f\t", scores[n][i].Recall())
		}
		r.out.Line("%s\t%s\t%s%+.3f", k.name, worker, cells, worst)
	}
	return nil
}

// score has some kinds take turns query by query, with a batch of easy queries after each round.
func (r *recallRun) score(ctx context.Context, kinds []*kind, easy int, q client.Query) ([]benchkit.Score, error) {
	const mostHits = 10000 // a large k needs fewer queries, since its recall varies far less
	scores := make([]benchkit.Score, len(kinds))
	for n := range min(mostHits/q.K, queriesOfEachKind) {
		for i, k := range kinds {
			result, err := r.search(ctx, k, n, q)
			if err = cmp.Or(err, rig.AddResult(&scores[i], k.truth[n], q.K, result)); err != nil {
				return nil, fmt.Errorf("%s: %w", k.name, err)
			}
		}
		if easy > 0 {
			if err := r.searchEasy(ctx, easy, q); err != nil {
				return nil, err
			}
		}
	}
	return scores, nil
}

// reportSpeed compares each kind of plain search, at the default k and target, with the beam that is best for it alone.
func (r *recallRun) reportSpeed(ctx context.Context) error {
	r.out.Line("KIND\tRECALL\tNARROWEST BEAM\tTIME OVER ITS")
	for _, k := range r.kinds {
		if q := k.queries[0]; k.grouped || k.paged || q.like != nil || q.passes != nil {
			continue
		}
		// The batches are large enough that a request's time is mostly its searches'.
		searches := rig.Searches{Shape: rig.Shape{Batch: 100, Callers: 1}, Collection: r.state, Queries: k.vectors}
		byTarget := r.NewLoad(searches)
		got, err := byTarget.Recall(ctx, k.truth)
		if err != nil {
			return err
		}
		if searches.Beam, err = r.NarrowestBeam(ctx, searches, k.truth); err != nil {
			return err
		}
		byBeam := r.NewLoad(searches)
		if err := rig.InTurns(ctx, 9, 200*time.Millisecond, byTarget, byBeam); err != nil {
			return err
		}
		r.out.Line("%s\t%.3f\t%d\t%.2f", k.name, got, searches.Beam, byBeam.QPS()/byTarget.QPS())
	}
	return nil
}
