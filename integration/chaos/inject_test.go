//go:build chaos

package chaos

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/pause"
)

const (
	faultsPerRound = 60 // after each round all faults end, and the deployment must recover
	// healLimit is how long a fault may take to heal. The faults that overlap it can take half a minute of that.
	healLimit = 2 * time.Minute
	// mostMisses is how many rounds in a row a kind may find nothing to act on.
	mostMisses = 10
)

var errUnhealed = errors.New("not healed")

// injectFaults opens with one fault of each kind.
func (r *trial) injectFaults(want int) {
	rng := rand.New(rand.NewPCG(r.seed, 0xfa17))
	draw, stop := iter.Pull(deck(rng))
	defer stop()
	for r.round = 1; ; r.round++ {
		round := r.missing()
		if len(round) > 0 && r.round > mostMisses {
			r.Fatalf("%q never finds anything to act on", round[0].name)
		}
		rng.Shuffle(len(round), func(i, j int) { round[i], round[j] = round[j], round[i] })
		for len(round) < min(faultsPerRound, want-r.total()) {
			k, _ := draw()
			round = append(round, k)
		}
		if len(round) == 0 {
			return
		}
		r.injectRound(round, rng)
		r.settle()
		if r.round%2 == 1 {
			r.rollBack()
		}
	}
}

// injectRound keeps a fault's slot until it has healed. So a deployment that is stuck soon gets no more faults,
// whose restarts might cure it.
func (r *trial) injectRound(round []*kind, rng *rand.Rand) {
	var active sync.WaitGroup
	slots := make(chan struct{}, *faultsAtOnce)
	for _, k := range round {
		f := r.newFault(k, rng)
		active.Go(func() {
			f.node.busy.Lock()
			defer f.node.busy.Unlock()
			slots <- struct{}{}
			r.inject(f)
			<-slots
		})
		pause.For(r.ctx, time.Duration(rng.Int64N(int64(600*time.Millisecond))))
	}
	active.Wait()
}

// inject returns once the fault has ended and healed.
func (r *trial) inject(f *fault) {
	if r.ctx.Err() != nil {
		return
	}
	if f.node.Process != nil && !f.node.Running() {
		r.load.fail(fmt.Errorf("%s ended by itself:\n%s", f.node.name, f.node.Tail()))
		return
	}
	began := clock()
	err := f.strike(f, r.ctx)
	if errors.Is(err, errMissed) {
		return
	}
	ended := clock()
	var took time.Duration
	if err == nil {
		took, err = r.awaitHealing(f)
	}
	what := fmt.Sprintf("%s to %s %-13s %s%s", began, ended, f.node.name, f.kind.name, f.detail)
	if err != nil || r.ctx.Err() != nil {
		r.load.fail(fmt.Errorf("%s: %w", what, err))
		r.Logf("%s: cut short", what)
		return
	}
	r.Logf("%s: healed in %.1f s", what, took.Seconds())
	r.add(f.kind.name, took, f.elections)
	if f.overtaken {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.overtaken++
	}
}

// awaitHealing returns how long it took until new writes were searchable. It also waits for the node to be back.
func (r *trial) awaitHealing(f *fault) (time.Duration, error) {
	var recovery errgroup.Group
	if f.recover != nil {
		recovery.Go(f.recover)
	}
	start := time.Now()
	err := r.probe(r.ctx)
	took := time.Since(start)
	return took, errors.Join(err, recovery.Wait())
}

// probe writes a new row to each partition, and searches until it has found them all.
func (r *trial) probe(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, r.healLimit)
	defer cancel()
	u := r.load.golang
	writer, rows, ids := u.beginProbe()
	q := client.Query{Vector: make([]float32, dim), Exact: true, Filter: map[string]any{"writer": writer}, After: u.send(ctx, rows)}
	last := errors.New("the rows were not acknowledged")
	for ; ctx.Err() == nil; pause.For(ctx, 50*time.Millisecond) {
		last = u.find(ctx, q, ids)
		if ctx.Err() == nil && !excusable(last) {
			return last
		}
	}
	return fmt.Errorf("%w: new writes were not searchable within %v: %v", errUnhealed, r.healLimit, last)
}

// beginProbe makes a new row for each partition, as a writer that has no others.
func (u *user) beginProbe() (writer int, rows []client.Row, ids []string) {
	writer = writers + int(u.probes.Add(1))
	rows, ids = make([]client.Row, partitions), make([]string, partitions)
	for n := int64(0); slices.Contains(ids, ""); n++ {
		id := rowID(writer, n)
		if p := partitionOf(id); ids[p] == "" {
			ids[p], rows[p] = id, u.begin(writer, client.Row{ID: id, Vector: slices.Repeat([]float32{float32(n + 1)}, dim)})
		}
	}
	return writer, rows, ids
}

// pauseAlone makes sure of one pause that outlasts clean-up. In a short run,
// other faults can hold the builders up during every one of them.
func (r *trial) pauseAlone() {
	for try := 0; try < 3 && r.overtaken == 0; try++ {
		r.inject(&fault{kind: &workerFrozen, trial: r, node: r.nodes("ingest")[0]})
		r.settle()
	}
	if r.overtaken == 0 {
		r.Error("no pause outlasted clean-up, so the run proves less than it should")
	}
}
