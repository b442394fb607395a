//go:build chaos

package chaos

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

const (
	// unannounced is a collection that workers learn about by polling alone.
	unannounced = "unannounced"
	// producersTime is a collection whose topic keeps the producers' timestamps. The others have the brokers'.
	producersTime = "producers-time"

	// leastRest is enough for every worker to fall asleep: a build, and then a quiet spell.
	leastRest = 4 * sleepAfter
	// gaugeEvery is short enough to see a collection awake, which it stays for sleepAfter.
	gaugeEvery = sleepAfter / 3
)

var sleeperNames = []string{"sleeper", producersTime, unannounced}

// startBursts uses the sleepers and watches them sleep, until the returned function is called. That lets the
// writes under way finish.
func (r *trial) startBursts(seed uint64) (stop func()) {
	running, cancel := context.WithCancel(r.ctx)
	var wg sync.WaitGroup
	for i, l := range r.sleepers {
		stream := uint64(100 + i)
		rng, vectors := rand.New(rand.NewPCG(seed, stream)), synth.New(dim, seed+stream)
		wg.Go(func() {
			for running.Err() == nil {
				l.golang.burst(r.ctx, rng, vectors)
				l.rest(running, rng)
			}
		})
	}
	for _, n := range r.workers {
		wg.Go(func() { r.watchSleep(running, n) })
	}
	return func() {
		cancel()
		wg.Wait()
	}
}

// burst wakes a collection with a read or with a write. It reads its own writes, or leaves them for the
// workers to find with no request to prompt them.
func (u *user) burst(ctx context.Context, rng *rand.Rand, vectors *synth.Source) {
	if rng.IntN(2) == 0 {
		u.tolerate(u.audit(ctx, rng.IntN(writers), client.Query{}))
		u.tolerate(u.get(ctx, rng, u.model.receipt()))
	}
	reads := rng.IntN(3) > 0
	for range 1 + rng.IntN(4) {
		writer := rng.IntN(steadyWriters)
		u.write(ctx, writer, rng, vectors)
		if reads {
			u.tolerate(u.audit(ctx, writer, client.Query{After: u.model.receipt()}))
			u.tolerate(u.search(ctx, rng, u.model.receipt()))
		}
	}
}

// rest leaves a collection alone. Mostly that is for long enough to sleep, and until the writes are built: the
// next burst would hide it if a worker had slept through this one. Otherwise it ends as the workers doze off.
func (l *load) rest(ctx context.Context, rng *rand.Rand) {
	if rng.IntN(3) == 0 {
		pause.For(ctx, sleepAfter+time.Duration(rng.Int64N(int64(sleepAfter))))
		return
	}
	pause.For(ctx, leastRest+time.Duration(rng.Int64N(int64(leastRest))))
	l.fail(l.awaitBuilt(ctx))
}

// watchSleep counts the rises and falls of a worker's gauge of sleeping collections, other than by a restart.
func (r *trial) watchSleep(ctx context.Context, n *node) {
	var lastStart, lastAsleep float64
	for pause.For(ctx, gaugeEvery) {
		page, err := teststack.Fetch(n.http, "/metrics")
		if err != nil {
			continue // it is dead or paused
		}
		start, asleep := gauge(page, "process_start_time_seconds"), gauge(page, "cairn_"+n.role+"_sleeping_collections")
		if start == lastStart {
			r.mu.Lock()
			r.slept[n.role] += int(max(asleep-lastAsleep, 0))
			r.woke[n.role] += int(max(lastAsleep-asleep, 0))
			r.mu.Unlock()
		}
		lastStart, lastAsleep = start, asleep
	}
}

// gauge returns a series without labels, or zero if the page lacks it.
func gauge(page, name string) float64 {
	_, rest, _ := strings.Cut(page, "\n"+name+" ")
	text, _, _ := strings.Cut(rest, "\n")
	value, _ := strconv.ParseFloat(text, 64)
	return value
}

func (r *trial) sleeps(role string) (slept, woke int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.slept[role], r.woke[role]
}

// awaitSleep requires that collections have slept and woken in each kind of worker.
func (r *trial) awaitSleep() {
	r.Helper()
	r.must(teststack.Eventually(func() error {
		for _, role := range anyWorker {
			if slept, woke := r.sleeps(role); r.ctx.Err() == nil && min(slept, woke) == 0 {
				return fmt.Errorf("collections slept %d times in %s and woke %d times, so the run proves less than it should", slept, role, woke)
			}
		}
		return nil
	}))
}
