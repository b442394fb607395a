//go:build chaos

package chaos

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
	"github.com/cairn-search/cairn/objectstore"
	"github.com/cairn-search/cairn/stream"
)

var (
	wantFaults   = flag.Int("faults", 200, "how many faults to inject, over all seeds; each seed has every kind at least once")
	seeds        = flag.String("seeds", "1", "seeds of the faults and the writes, with spaces between; each gets a deployment of its own")
	faultsAtOnce = flag.Int("at-once", 8, "how many faults may be at work or healing at one time")
	onlyKinds    = flag.String("kinds", "", "inject only the kinds of fault whose names match this `regexp`")
	upgradeFrom  = flag.String("upgrade-from", "", "start with the programs of this `commit`, and upgrade them under load")
)

// trial is the run of one seed.
type trial struct {
	*testing.T
	*cluster
	*tally
	seed      uint64
	ctx       context.Context // ends at the first violation
	healLimit time.Duration
	load      *load // on the collection that is always busy
	sleepers  []*load
	store     objectstore.Store

	upgraded int // workers
	round    int // of faults, from 1

	mu          sync.Mutex
	overtaken   int
	builds      collectiontest.Builds
	slept, woke map[string]int // by role
}

func TestChaos(t *testing.T) {
	list, all := strings.Fields(*seeds), newTally()
	chosen, err := regexp.Compile(*onlyKinds)
	must.OK(t, err)
	kinds = slices.DeleteFunc(kinds, func(k kind) bool { return !chosen.MatchString(k.name) })
	if len(list) == 0 || len(kinds) == 0 {
		t.Fatal("there must be at least one seed and one kind of fault")
	}
	for i, text := range list {
		seed, err := strconv.ParseUint(text, 10, 64)
		must.OK(t, err)
		t.Run("seed="+text, func(t *testing.T) {
			// What does not depend on the seed is done once.
			runSeed(t, seed, (*wantFaults+len(list)-1)/len(list), i == 0, all)
		})
	}
	if len(list) > 1 {
		t.Log("all seeds\n" + all.table())
	}
}

func runSeed(t *testing.T, seed uint64, faults int, first bool, all *tally) {
	var release string
	if first && *upgradeFrom != "" {
		release = buildRelease(t, *upgradeFrom)
	}
	r := newTrial(t, startCluster(t, release), seed, name, sleeperNames...)
	for _, l := range r.loads() {
		if release != "" { // until the upgrade is over
			old := l.newUser(r.releasedPython.newClient())
			old.deleteCopies = 1
			l.released.Store(old)
			l.strict.Store(true)
		}
	}
	defer all.merge(r.tally)
	defer r.watchCatalogs()()
	stopLoad := sync.OnceFunc(r.load.start(r.ctx, seed))
	defer stopLoad()
	stopBursts := sync.OnceFunc(r.startBursts(seed))
	defer stopBursts()
	defer r.report()
	defer func() {
		if t.Failed() {
			r.load.fail(errors.New("the test has failed"))
		}
	}()

	r.awaitBuild()
	if release != "" {
		r.upgrade()
	}
	r.phase("faults", func() {
		r.injectFaults(faults)
		r.pauseAlone()
		r.awaitMerge()
		r.awaitSleep()
		r.awaitEveryDeed()
	})
	stopBursts()
	if first {
		r.phase("one node down", r.killEachNode)
	}
	stopLoad()
	r.phase("end", r.checkEnd)
	if first {
		r.phase("planted", r.plantFaults)
	}
}

// phase runs a part of the trial as a subtest, which -run can choose.
func (r *trial) phase(name string, run func()) {
	whole := r.T
	passed := whole.Run(name, func(t *testing.T) {
		r.T = t
		run()
	})
	r.T = whole
	if !passed {
		r.FailNow()
	}
}

// newTrial judges some collections of a deployment. The first of them is the busy one.
func newTrial(t *testing.T, c *cluster, seed uint64, busy string, sleepers ...string) *trial {
	r := &trial{T: t, cluster: c, tally: newTally(), seed: seed, healLimit: healLimit, slept: map[string]int{}, woke: map[string]int{}}
	ctx, cancel := context.WithCancelCause(context.Background())
	r.ctx = ctx
	t.Cleanup(func() { cancel(nil) })

	golang, err := r.newClient()
	r.must(err)
	t.Cleanup(golang.Close)
	python := c.python.newClient()

	r.store, err = objectstore.Open("s3://"+teststack.Bucket+"/"+name, r.s3.Config())
	r.must(err)
	newLoad := func(name string, first int64) *load {
		data, err := collection.Open(ctx, r.store, name)
		r.must(err)
		l := &load{name: name, data: data, first: first, model: newModel(), fields: newFieldModels(), lister: golang, fail: func(err error) {
			if err != nil {
				cancel(fmt.Errorf("%s %s: %w", clock(), name, err))
			}
		}}
		l.golang, l.python = l.newUser(golang), l.newUser(python)
		return l
	}
	r.load = newLoad(busy, firstRows)
	for _, name := range sleepers {
		r.sleepers = append(r.sleepers, newLoad(name, hotRows))
	}
	return r
}

// newClient returns a Go client with default settings.
func (c *cluster) newClient() (*client.Client, error) {
	return client.New(client.Config{NATS: c.nats.URL(), Kafka: stream.Config{Brokers: c.kafka.Addrs()}})
}

func (r *trial) loads() []*load { return append([]*load{r.load}, r.sleepers...) }

// must ends the test on an error, or on a violation that the load has found.
func (r *trial) must(err error) {
	r.Helper()
	if cause := context.Cause(r.ctx); cause != nil {
		err = cause
	}
	if err != nil {
		r.Fatalf("%s seed %d: %v", clock(), r.seed, err)
	}
}

// clock gives the time as the workers' logs have it.
func clock() string { return time.Now().Format("15:04:05.000") }

// settle requires that, with no fault at work, every worker is well and every acknowledged write can be read,
// and is built.
func (r *trial) settle() {
	r.Helper()
	r.must(nil)
	for _, n := range r.workers {
		r.must(n.awaitReady())
	}
	r.must(r.awaitReplicas())
	r.auditAcked()
	r.must(r.load.awaitBuilt(r.ctx))
	r.Logf("%s recovered after %d faults", clock(), r.total())
}

// awaitReplicas requires each query worker to catch up. One that had not would hide behind its twin.
func (r *trial) awaitReplicas() error {
	conn, err := nats.Connect(r.nats.URL())
	if err != nil {
		return err
	}
	defer conn.Close()
	acked, well := r.load.model.receipt(), map[string]bool{}
	return teststack.Eventually(func() error {
		workers, err := protocol.Workers(r.ctx, conn, r.load.name)
		for _, w := range workers {
			if w.State == protocol.Serving && w.Snapshot == w.Wanted && len(w.Problems) == 0 && w.Offsets.Covers(acked.Offsets) {
				well[w.ID] = true
			}
		}
		if r.ctx.Err() == nil && len(well) < len(r.nodes("query"))+len(r.retiring) {
			return errors.Join(fmt.Errorf("%w: not every query worker is well and has %v: %+v", errUnhealed, acked, workers), err)
		}
		return nil
	})
}

// auditAcked reads every collection for all that has been acknowledged.
func (r *trial) auditAcked() {
	r.Helper()
	for _, l := range r.loads() {
		l.auditAll(r.ctx, client.Query{After: l.model.receipt()})
	}
	r.must(nil)
}

func (l *load) auditAll(ctx context.Context, q client.Query) {
	for writer := range writers {
		l.auditWriter(ctx, writer, q)
	}
}

// auditWriter tries again while the audit fails for a reason that recovery explains.
func (l *load) auditWriter(ctx context.Context, writer int, q client.Query) {
	l.fail(teststack.Eventually(func() error {
		err := l.golang.audit(ctx, writer, q)
		if ctx.Err() == nil && excusable(err) {
			return err
		}
		l.fail(err)
		return nil
	}))
}

// awaitBuild requires the builders to publish, unasked, all that has been acknowledged.
func (r *trial) awaitBuild() {
	r.Helper()
	r.must(teststack.Eventually(func() error {
		if r.load.acked.Load() < steadyWriters*firstRows && r.ctx.Err() == nil {
			return errors.New("the first rows are not acknowledged")
		}
		return nil
	}))
	r.must(r.load.awaitBuilt(r.ctx))
}

// rollBack serves the oldest retained version again, under load.
func (r *trial) rollBack() {
	r.Helper()
	r.must(teststack.Eventually(func() error {
		cat, err := r.load.data.Refresh(context.Background())
		if err != nil {
			return err
		}
		return r.load.data.Rollback(context.Background(), cat.Versions[0].Number) // fails if it was retired meanwhile
	}))
	r.Logf("%s rolled back", clock())
}

// checkEnd compares the quiet collections with their models: in the workers that
// lived through the faults, in the log, after a cold start, and in a last snapshot.
func (r *trial) checkEnd() {
	for _, l := range r.sleepers {
		r.must(l.awaitBuilt(r.ctx))
	}
	for range 8 { // a request picks its replicas at random
		r.auditAcked()
	}

	for _, l := range r.loads() {
		l.checkLog(r.ctx)
	}
	r.must(nil)

	for _, n := range r.workers {
		if err := n.Stop(); err != nil {
			r.Errorf("%s on SIGTERM: %v\n%s", n.name, err, n.Tail())
		}
		log := n.Log()
		if strings.Contains(log, "\ngoroutine ") {
			r.Errorf("%s crashed at some time; see its log", n.name)
		}
		if strings.Contains(log, "partition stopped") { // too briefly for the catalog to show it
			r.Errorf("%v; see the log of %s", errStopped, n.name)
		}
	}
	for _, n := range r.nodes("query") {
		r.must(os.RemoveAll(n.cache))
		r.must(n.revive())
	}
	r.auditAcked()
	for _, l := range r.loads() {
		r.checkLastSnapshot(l)
	}
}

// checkLog counts the writes in the log, which shows a loss or a double that later writes would hide.
func (l *load) checkLog(ctx context.Context) {
	ends, err := l.data.Ends(ctx)
	if err != nil {
		l.fail(err)
		return
	}
	log, acked, sent := ends.Total(), l.acked.Load(), l.sent.Load()
	counts := fmt.Sprintf("the log has %d writes and %d rejects; %d were acknowledged of %d sent", log.Writes, log.Rejected, acked, sent)
	switch {
	case log.Writes < acked || log.Rejected != 0:
		l.fail(fmt.Errorf("%w: %s", errLost, counts))
	case log.Writes > sent:
		l.fail(fmt.Errorf("%w: %s", errDoubled, counts))
	}
}

func (r *trial) checkLastSnapshot(l *load) {
	teststack.Cairn(r, r.env, "build", l.name)
	teststack.Cairn(r, r.env, "verify", l.name)
	var status struct {
		Rows, Lag, Rejected int
		RowsWithoutVector   int `json:"rows_without_vector"`
		Snapshot            int64
	}
	text := teststack.Cairn(r, r.env, "status", l.name, "--json")
	r.must(json.Unmarshal([]byte(text), &status))
	live, bare := l.model.count(anyRow), l.model.count(withoutVector)
	if status.Rows != live || status.RowsWithoutVector != bare || status.Lag != 0 || status.Rejected != 0 {
		r.Errorf("the model of %s has %d rows and %d without a vector, and status says %s", l.name, live, bare, text)
	}
	l.auditAll(r.ctx, client.Query{Snapshot: status.Snapshot, After: l.model.receipt()})
	r.must(nil)
}
