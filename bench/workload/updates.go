package workload

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"strconv"

	"github.com/cairn-search/cairn/bench/rig"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/benchkit"
)

func init() {
	register("updates", "What builds of a 1% change cost, and how their snapshot compares with a fresh build.", &updates{})
}

type updates struct {
	onSet
	Builds int `default:"50" help:"Builds after the first."`
	Every  int `default:"10" help:"Builds between comparisons with a fresh one."`
}

// population is the rows that a collection should hold, and a pool of vectors that it does not.
type population struct {
	set          *benchkit.Set
	stored, pool []int // numbers of vectors. An id is a place in stored
	rng          *rand.Rand
}

func (p *population) rows() benchkit.Rows {
	return benchkit.Rows{Count: len(p.stored), VectorOf: func(id int, _ []float32) []float32 { return p.set.Base.At(p.stored[id]) }}
}

// replace gives random ids the vectors at the front of the pool, puts theirs at the back, and returns the writes.
func (p *population) replace(count int) (writes index.Rows) {
	for _, id := range p.rng.Perm(len(p.stored))[:count] {
		p.pool = append(p.pool, p.stored[id])
		p.stored[id], p.pool = p.pool[0], p.pool[1:]
		writes = append(writes, index.Row{ID: strconv.Itoa(id), Vector: p.set.Base.At(p.stored[id])})
	}
	return writes
}

func (w *updates) run(ctx context.Context, out benchkit.Report) {
	w.withRig(ctx, out, rig.Options{Partitions: 1}, func() {
		rng := rand.New(rand.NewPCG(1, 4))
		order, stored := rng.Perm(w.set.Base.Len()), w.set.Base.Len()*9/10
		if stored < 100 {
			rig.Failf("the set has too few rows to change 1%% of them")
		}
		w.Create(mainCollection, 1)
		w.measure(&population{w.set, order[:stored], order[stored:], rng})
	})
}

// measure gives the same writes to the builder, whose cost it takes, and to a chain, whose snapshot it can search in process.
func (w *updates) measure(p *population) {
	updated := &chain{schema: w.Schema, dir: w.Dir}
	defer updated.close()
	var files rig.Files
	var cpu, uploaded []float64 // of each build
	w.out.Line("BUILD\tCPU SECONDS\tUPLOADED MB\tSPEED OVER A FRESH BUILD'S")
	for n := range 1 + w.Builds {
		count := len(p.stored) / 100
		if n == 0 {
			count = len(p.stored)
		}
		writes := p.replace(count)
		cost, before := w.Update(mainCollection, writes), files
		files = w.SnapshotFiles()
		cpu, uploaded = append(cpu, cost.CPU.Seconds()), append(uploaded, float64(files.BytesSince(before))/1e6)
		updated.advance(w.Ctx, writes)
		speed := ""
		if n > 0 && n%w.Every == 0 {
			speed = fmt.Sprintf("%.2f", speedOverFresh(w.Ctx, updated, p))
		}
		slog.Info("built", "number", n)
		w.out.Line("%d\t%.2f\t%.2f\t%s", n, cpu[n], uploaded[n], speed)
	}
	w.out.Line("mean over the first\t%.3f\t%.3f", mean(cpu[1:])/cpu[0], mean(uploaded[1:])/uploaded[0])
}

func mean(values []float64) (sum float64) {
	for _, v := range values {
		sum += v
	}
	return sum / float64(len(values))
}

// speedOverFresh compares throughput at the default recall. For each snapshot, that is interpolated between two beams.
func speedOverFresh(ctx context.Context, updated *chain, p *population) float64 {
	fresh := &chain{schema: updated.schema, dir: updated.dir}
	defer fresh.close()
	fresh.build(ctx, p.rows())
	truth := rig.Must(benchkit.Scan(ctx, updated.schema, p.rows(), p.set.Queries, nil))
	var all []benchkit.Searches
	for _, c := range []*chain{updated, fresh} {
		searches := benchkit.Searches{Index: c.serving.index, Queries: p.set.Queries, Truth: truth}
		short, enough, err := searches.BracketBeam(ctx)
		rig.Check(err)
		all = append(all, searches.WithBeam(short), searches.WithBeam(enough))
	}
	points := rig.Must(benchkit.Compare(ctx, all...))
	ours, _ := benchkit.QPSAt(points[:2], index.DefaultRecall) // the wider beam reaches it
	theirs, _ := benchkit.QPSAt(points[2:], index.DefaultRecall)
	return ours / theirs
}
