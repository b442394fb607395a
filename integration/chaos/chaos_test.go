//go:build chaos

package chaos

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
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
	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
	"github.com/cairn-search/cairn/objectstore"
	"github.com/cairn-search/cairn/stream"
)

var (
	wantFaults  = flag.Int("faults", 200, "how many faults to inject")
	seed        = flag.Uint64("seed", 1, "seed of the faults and the writes")
	upgradeFrom = flag.String("upgrade-from", "", "start with the programs of this `commit`, and upgrade them under load")
)

const (
	faultsAtOnce   = 4
	faultsPerRound = 25 // after each round all faults end, and the deployment must recover
)

// trial is one run.
type trial struct {
	*testing.T
	*cluster
	ctx      context.Context // ends at the first violation
	load     *load           // on the collection that is always busy
	sleepers []*load
	store    objectstore.Store

	upgraded int // workers

	mu          sync.Mutex
	injected    map[string]int // by kind
	overtaken   int
	builds      collectiontest.Builds
	slept, woke map[string]int // by role
}

func TestChaos(t *testing.T) {
	bin := must.Get(teststack.Binaries())
	if *upgradeFrom != "" {
		bin = buildRelease(t, *upgradeFrom)
	}
	r := newTrial(t, bin)
	defer r.watchBuilds()()
	stopLoad := sync.OnceFunc(r.load.start(r.ctx, *seed))
	defer stopLoad()
	stopBursts := sync.OnceFunc(r.startBursts(*seed))
	defer stopBursts()
	defer r.report()
	defer func() {
		if t.Failed() {
			r.load.fail(errors.New("stopped"))
		}
	}()

	r.awaitBuild()
	if *upgradeFrom != "" {
		r.upgrade()
	}
	r.injectFaults()
	r.awaitBuild()
	r.pauseAlone()
	r.awaitMerge()
	r.awaitSleep()
	stopLoad()
	stopBursts()
	r.checkEnd()
	if *upgradeFrom != "" {
		r.checkRefusals(bin)
	}
}

func newTrial(t *testing.T, bin string) *trial {
	r := &trial{T: t, cluster: startCluster(t, bin), injected: map[string]int{}, slept: map[string]int{}, woke: map[string]int{}}
	ctx, cancel := context.WithCancelCause(context.Background())
	r.ctx = ctx
	t.Cleanup(func() { cancel(nil) })

	c, err := client.New(client.Config{
		NATS:        r.NATS.URL,
		NATSOptions: []nats.Option{nats.ReconnectWait(100 * time.Millisecond)},
		Kafka:       stream.Config{Brokers: []string{r.Kafka.Addr}},
	})
	r.must(err)
	t.Cleanup(c.Close)

	r.store, err = objectstore.Open("s3://"+teststack.Bucket+"/"+name, r.S3.Config())
	r.must(err)
	newLoad := func(name string, first int64) *load {
		data, err := collection.Open(ctx, r.store, name)
		r.must(err)
		return &load{name: name, data: data, first: first, client: c, model: newModel(), fail: func(err error) {
			if err != nil {
				cancel(fmt.Errorf("%s: %w", name, err))
			}
		}}
	}
	r.load = newLoad(name, firstRows)
	for _, name := range sleeperNames {
		r.sleepers = append(r.sleepers, newLoad(name, hotRows))
	}
	return r
}

func (r *trial) loads() []*load { return append([]*load{r.load}, r.sleepers...) }

// must ends the test on an error, or on a violation that the load has found.
func (r *trial) must(err error) {
	r.Helper()
	if cause := context.Cause(r.ctx); cause != nil {
		err = cause
	}
	if err != nil {
		r.Fatalf("%s seed %d: %v", clock(), *seed, err)
	}
}

// eventually retries check while it fails for a reason that recovery explains.
func (r *trial) eventually(l *load, check func() error) {
	r.Helper()
	r.must(teststack.Eventually(func() error {
		err := check()
		if r.ctx.Err() == nil && excusable(err) {
			return err
		}
		l.fail(err)
		return nil
	}))
}

// clock gives the time as the workers' logs have it.
func clock() string { return time.Now().Format("15:04:05.000") }

func (r *trial) count() (total int, everyKind bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, n := range r.injected {
		total += n
	}
	return total, len(r.injected) == len(kinds)
}

func (r *trial) has(k *kind) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.injected[k.name] > 0
}

func (r *trial) injectFaults() {
	var active sync.WaitGroup
	slots := make(chan struct{}, faultsAtOnce)
	started := 0
	for f := range r.faults(*seed) {
		if total, everyKind := r.count(); total >= *wantFaults && everyKind || r.ctx.Err() != nil {
			break
		} else if total >= *wantFaults && r.has(f.kind) {
			continue // only kinds that have missed so far are still wanted
		}
		gap := f.upTo(600 * time.Millisecond)
		slots <- struct{}{}
		active.Go(func() {
			f.node.busy <- struct{}{}
			r.inject(f)
			<-f.node.busy
			<-slots
		})
		pause.For(r.ctx, gap)
		started++
		if started%faultsPerRound == 0 {
			active.Wait()
			r.settle()
		}
		if started%(2*faultsPerRound) == 0 {
			r.rollBack()
		}
	}
	active.Wait()
	r.settle()
}

func (r *trial) inject(f *fault) {
	if r.ctx.Err() != nil {
		return
	}
	if !f.node.Running() {
		r.load.fail(fmt.Errorf("%s ended by itself:\n%s", f.node.name, f.node.Tail()))
		return
	}
	began := clock()
	err := f.inject(f, r.ctx)
	if errors.Is(err, errMissed) {
		return
	}
	r.load.fail(err)
	r.Logf("%s to %s %-10s %s", began, clock(), f.node.name, f.kind.name)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.injected[f.kind.name]++
	if f.overtaken {
		r.overtaken++
	}
}

// pauseAlone makes sure of one pause that outlasts clean-up. In a short run,
// other faults can hold the builders up during every one of them.
func (r *trial) pauseAlone() {
	k := &kinds[slices.IndexFunc(kinds, func(k kind) bool { return k.name == "SIGSTOP" })]
	for try := 0; try == 0 || try < 3 && r.overtaken == 0; try++ {
		r.inject(&fault{kind: k, cluster: r.cluster, node: r.nodes("ingest")[0]})
		r.settle()
	}
}

// settle requires that, with no fault at work, every worker is ready and every acknowledged write can be read.
func (r *trial) settle() {
	r.Helper()
	r.must(nil)
	for _, n := range r.workers {
		r.must(n.awaitReady())
	}
	r.auditAcked()
	total, _ := r.count()
	r.Logf("%s recovered after %d faults", clock(), total)
}

// auditAcked reads every collection for all that has been acknowledged.
func (r *trial) auditAcked() {
	r.Helper()
	for _, l := range r.loads() {
		r.auditAll(l, client.Query{After: l.model.receipt()})
	}
}

func (r *trial) auditAll(l *load, q client.Query) {
	r.Helper()
	for writer := range writers {
		r.eventually(l, func() error { return l.audit(r.ctx, writer, q) })
	}
}

// awaitBuild requires the builders to publish, unasked, all that has been acknowledged.
func (r *trial) awaitBuild() {
	r.Helper()
	r.must(teststack.Eventually(func() error {
		if r.load.acked.Load() < writers*firstRows && r.ctx.Err() == nil {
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

	// The log counts its writes, which shows a loss or a double that later writes would hide.
	for _, l := range r.loads() {
		ends, err := l.data.Ends(r.ctx)
		r.must(err)
		if log, acked, sent := ends.Total(), l.acked.Load(), l.sent.Load(); log.Writes < acked || log.Writes > sent || log.Rejected != 0 {
			r.Errorf("the log of %s has %d writes and %d rejects; %d were acknowledged of %d sent", l.name, log.Writes, log.Rejected, acked, sent)
		}
	}

	for _, n := range r.workers {
		if err := n.Stop(); err != nil {
			r.Errorf("%s on SIGTERM: %v\n%s", n.name, err, n.Tail())
		}
		if log := n.Log(); strings.Contains(log, "\ngoroutine ") {
			r.Errorf("%s crashed at some time; see its log", n.name)
		}
	}
	for _, n := range r.nodes("query") {
		r.must(n.revive(true))
	}
	r.auditAcked()
	for _, l := range r.loads() {
		r.checkLastSnapshot(l)
	}
	if r.overtaken == 0 {
		r.Error("no pause outlasted clean-up, so the run proves less than it should")
	}
}

func (r *trial) checkLastSnapshot(l *load) {
	teststack.Cairn(r, r.env, "build", l.name)
	teststack.Cairn(r, r.env, "verify", l.name)
	var status struct {
		Rows, Lag, Rejected int
		Snapshot            int64
	}
	text := teststack.Cairn(r, r.env, "status", l.name, "--json")
	r.must(json.Unmarshal([]byte(text), &status))
	if live := l.model.live(); status.Rows != live || status.Lag != 0 || status.Rejected != 0 {
		r.Errorf("the model of %s has %d rows, and status says %s", l.name, live, text)
	}
	r.auditAll(l, client.Query{Snapshot: status.Snapshot, After: l.model.receipt()})
}

func (r *trial) report() {
	total, _ := r.count()
	text := "seed " + strconv.FormatUint(*seed, 10) + "\n"
	line := func(n any, what string) { text += fmt.Sprintf("%8d %s\n", n, what) }
	line(total, "faults")
	for _, k := range kinds {
		line(r.injected[k.name], "  "+k.name)
	}
	line(r.overtaken, "pauses lasted until every partition was ingested, built and cleaned up past them")
	line(r.cleanup.putBack(), "deleted segments were put back by a late writer")
	line(r.load.data.Catalog().Serving, "snapshots published")
	built := r.built()
	line(built.Whole, "  whole files seen in them")
	line(built.Deltas, "  deltas")
	line(built.Merges, "  merges of deltas")
	line(r.upgraded, "workers upgraded under load")
	line(r.load.acked.Load(), "writes and deletes acknowledged")
	line(r.load.sent.Load()-r.load.acked.Load(), "sent without an acknowledgement, and then again")
	line(r.load.checked.Load(), "replies checked")
	line(r.load.checkedAfter.Load(), "  of them asked with after")
	line(r.load.refused.Load(), "reads timed out or refused")
	line(r.announcements.lost.Load(), "announcements lost")
	for _, l := range r.sleepers {
		line(l.acked.Load(), "writes and deletes acknowledged in bursts to "+l.name)
		line(l.checked.Load(), "  replies checked")
	}
	for _, role := range anyWorker {
		slept, woke := r.sleeps(role)
		line(slept, "times a collection was seen to sleep in "+role)
		line(woke, "  and to wake")
	}
	r.Log(text)
}
