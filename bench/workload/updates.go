package workload

import (
	"context"
	"errors"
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
	setFlags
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

func (w *updates) run(ctx context.Context, out benchkit.Report) error {
	return w.withRig(ctx, rig.Options{Partitions: 1}, func(r *rig.Rig, set *benchkit.Set) error {
		rng := rand.New(rand.NewPCG(1, 4))
		order, stored := rng.Perm(set.Base.Len()), set.Base.Len()*9/10
		if stored < 100 {
			return errors.New("the set has too few rows to change 1% of them")
		}
		if err := r.Create(ctx, mainCollection, 1); err != nil {
			return err
		}
		return w.measure(ctx, out, r, &population{set, order[:stored], order[stored:], rng})
	})
}

// measure gives the same writes to the builder, whose cost it takes, and to a chain, whose snapshot it can search in process.
func (w *updates) measure(ctx context.Context, out benchkit.Report, r *rig.Rig, p *population) error {
	updated := &chain{schema: r.Schema, dir: r.Dir}
	defer updated.close()
	var files rig.Files
	var cpu, uploaded []float64 // of each build
	out.Line("BUILD\tCPU SECONDS\tUPLOADED MB\tSPEED OVER A FRESH BUILD'S")
	for n := range 1 + w.Builds {
		count := len(p.stored) / 100
		if n == 0 {
			count = len(p.stored)
		}
		writes := p.replace(count)
		cost, err := r.Update(ctx, mainCollection, writes)
		if err != nil {
			return err
		}
		before := files
		if files, err = r.SnapshotFiles(ctx); err != nil {
			return err
		}
		cpu, uploaded = append(cpu, cost.CPU.Seconds()), append(uploaded, float64(files.BytesSince(before))/1e6)
		if err := updated.advance(ctx, writes); err != nil {
			return err
		}
		speed := ""
		if n > 0 && n%w.Every == 0 {
			ratio, err := speedOverFresh(ctx, updated, p)
			if err != nil {
				return err
			}
			speed = fmt.Sprintf("%.2f", ratio)
		}
		slog.Info("built", "number", n)
		out.Line("%d\t%.2f\t%.2f\t%s", n, cpu[n], uploaded[n], speed)
	}
	out.Line("mean over the first\t%.3f\t%.3f", mean(cpu[1:])/cpu[0], mean(uploaded[1:])/uploaded[0])
	return nil
}

func mean(values []float64) (sum float64) {
	for _, v := range values {
		sum += v
	}
	return sum / float64(len(values))
}

// speedOverFresh compares throughput at the default recall. For each snapshot, that is interpolated between two beams.
func speedOverFresh(ctx context.Context, updated *chain, p *population) (float64, error) {
	fresh := &chain{schema: updated.schema, dir: updated.dir}
	defer fresh.close()
	if err := fresh.build(ctx, p.rows()); err != nil {
		return 0, err
	}
	truth, err := benchkit.Scan(ctx, updated.schema, p.rows(), p.set.Queries, nil)
	if err != nil {
		return 0, err
	}
	var all []benchkit.Searches
	for _, c := range []*chain{updated, fresh} {
		searches := benchkit.Searches{Index: c.serving.index, Queries: p.set.Queries, Truth: truth}
		short, enough, err := searches.BracketBeam(ctx)
		if err != nil {
			return 0, err
		}
		all = append(all, searches.WithBeam(short), searches.WithBeam(enough))
	}
	points, err := benchkit.Compare(ctx, all...)
	if err != nil {
		return 0, err
	}
	ours, _ := benchkit.QPSAt(points[:2], index.DefaultRecall) // the wider beam reaches it
	theirs, _ := benchkit.QPSAt(points[2:], index.DefaultRecall)
	return ours / theirs, nil
}
