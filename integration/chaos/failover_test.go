//go:build chaos

package chaos

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

// killEachNode kills each broker, NATS server and query replica in turn, under the usual load. From here on, no call
// of either client may fail. Since all die, so do each partition's leader, the group's coordinator, the first
// seed, and the server that each client is connected to.
func (r *trial) killEachNode() {
	r.must(r.spreadLeaders(0))
	r.must(r.probe(r.ctx))
	r.load.strict.Store(true)
	for _, b := range r.kafka.Brokers {
		r.without(fmt.Sprint("broker ", b.ID), b.Process)
		r.must(r.reviveBrokers())
	}
	for _, n := range r.nodes("nats") {
		r.without(n.name, n.Process)
		r.must(n.revive())
		r.must(teststack.Eventually(r.nats.Whole))
	}
	for _, n := range r.nodes("query") {
		r.without(n.name, n.Process)
		r.must(n.revive())
		r.must(r.awaitReplicas())
	}
}

// without kills a process, and makes calls while it is dead.
func (r *trial) without(name string, p *teststack.Process) {
	r.Helper()
	p.Kill()
	r.callWithEveryClient(name + " killed")
}

// callWithEveryClient has the load's clients and new ones make every kind of call. The state is for the log.
func (r *trial) callWithEveryClient(state string) {
	r.Helper()
	start := time.Now()
	golang, err := r.newClient()
	r.must(err)
	defer golang.Close()
	python := r.python.newClient()
	var wg sync.WaitGroup
	for _, u := range []*user{r.load.golang, r.load.python, r.load.newUser(golang), r.load.newUser(python)} {
		wg.Go(func() { u.fail(u.callEach(r.ctx, r.seed)) })
	}
	wg.Wait()
	if err := context.Cause(r.ctx); err != nil {
		r.Fatalf("with %s: %v", state, err)
	}
	r.must(python.close(r.ctx, r.load.name))
	r.Logf("%s with %s, all calls were answered in %.1f s", clock(), state, time.Since(start).Seconds())
}

// callEach writes to every partition, deletes, and reads in each way.
func (u *user) callEach(ctx context.Context, seed uint64) error {
	writer, rows, ids := u.beginProbe()
	u.send(ctx, append(rows, u.begin(writer, deletion(ids[0]))))
	after := u.model.receipt()
	rng := rand.New(rand.NewPCG(seed, uint64(u.probes.Load())))
	_, err := u.client.Status(ctx, u.name, after)
	return errors.Join(err, u.get(ctx, rng, after), u.search(ctx, rng, after))
}
