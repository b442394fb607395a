package ingest

import (
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/testkit/faultstore"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/stream"
)

// drowsy is a SleepAfter that a test need not wait long for.
const drowsy = 100 * time.Millisecond

// startDrowsy runs a worker whose collections soon sleep, and returns its metrics.
func (r *rig) startDrowsy(cfg Config) (_ *prometheus.Registry, stop func()) {
	reg := prometheus.NewRegistry()
	cfg.Registerer, cfg.SleepAfter = reg, drowsy
	return reg, r.start(cfg)
}

func (r *rig) awaitSleeping(reg *prometheus.Registry, want int) {
	r.T.Helper()
	must.Eventually(r.T, fmt.Sprint(want, " collections sleep"), func() bool {
		return ct.Metric(r.T, reg, "cairn_ingest_sleeping_collections") == float64(want)
	})
}

// count counts the requests of some kinds from now on.
func (r *rig) count(keys ...kmsg.Key) *kfake.FaultHandle {
	return r.broker.Fault(kfake.Fault{Keys: keys, Observe: true, Count: -1})
}

func (r *rig) members() int {
	group := r.broker.GroupInfo(groupID(r.Catalog()))
	if group == nil {
		return 0
	}
	return len(group.Members)
}

// awaitPolls lets time pass, as measured by a worker whose Ready adds to polls.
func awaitPolls(t *testing.T, polls *atomic.Int32, more int32) {
	t.Helper()
	until := polls.Load() + more
	must.Eventually(t, "the worker has polled", func() bool { return polls.Load() >= until })
}

func TestASleepingCollectionCostsNothingAndAWriteWakesIt(t *testing.T) {
	t.Parallel()
	r, polls := newRig(t, 2, 1), new(atomic.Int32)
	store := faultstore.New(r.Store, nil)
	r.send(0, 1, ct.Put("a", 1))
	reg, _ := r.startDrowsy(Config{Store: store, Poll: 20 * time.Millisecond, Ready: func(bool) { polls.Add(1) }})
	r.catchUp()
	r.awaitSleeping(reg, 1)
	must.Eventually(t, "lag monitors see the offset", func() bool { return committed(r, 0) == 1 })

	store.Reset(nil)
	requests := r.count(kmsg.Heartbeat, kmsg.JoinGroup, kmsg.ListOffsets)
	_, err := r.NewWriter(t.Context(), 2) // a change to the catalog
	must.OK(t, err)
	awaitPolls(t, polls, 20)
	for _, call := range store.Calls() {
		if !strings.HasPrefix(call.Key, "catalogs/") { // the watch's
			t.Errorf("asleep, it called %+v", call)
		}
	}
	if requests.Hits() > 0 || r.members() > 0 {
		t.Errorf("asleep, it made %d requests and its group has %d members", requests.Hits(), r.members())
	}

	// A write must not wait for the group.
	r.broker.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.JoinGroup}, Err: kerr.CoordinatorLoadInProgress, Count: -1})
	for i := range 3 {
		r.send(i%2, 2, ct.Put("a", float32(i)))
		r.catchUp()
		r.awaitSleeping(reg, 1)
	}
	if got := ct.Metric(t, reg, "cairn_ingest_writes_total"); got != 4 {
		t.Errorf("the counter is at %v after 4 writes", got)
	}
}

func TestWorkersStayInTheGroupWhileAnyPartitionIsBusy(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2, 1)
	// Each look at the topic finds a new write, however slow this machine is.
	var busy atomic.Bool
	busy.Store(true)
	value := r.encode(ct.Delete("busy"))
	r.broker.ControlKey(kmsg.ListOffsets.Int16(), func(kmsg.Request) (kmsg.Response, error, bool) {
		if busy.Load() {
			r.broker.SleepControl(func() { _, _ = r.kafka.Produce(t.Context(), r.topic, 0, stream.Record{Value: value}) })
		}
		return nil, nil, false
	})
	cfg := Config{SessionTimeout: 10 * time.Second}
	first, stopFirst := r.startDrowsy(cfg)
	second, _ := r.startDrowsy(cfg)
	_, err := r.broker.WaitGroupStable(t.Context(), groupID(r.Catalog()), 2)
	must.OK(t, err)
	leaves, looks := r.count(kmsg.LeaveGroup), r.count(kmsg.ListOffsets)
	must.OK(t, looks.Wait(t.Context(), 40))
	if leaves.Hits() > 0 {
		t.Error("a worker left while the topic was busy")
	}

	busy.Store(false)
	r.awaitSleeping(first, 1)
	r.awaitSleeping(second, 1)
	stopFirst()
	r.send(0, time.Now().Add(index.ClockSlack/2).UnixMilli(), ct.Put("a", 1)) // later than the busy writes, and not yet in the future
	r.send(1, 1, ct.Put("b", 1))
	r.catchUp()
}

func TestAPartitionAddedInSleepIsRead(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1, 1)
	reg, _ := r.startDrowsy(Config{})
	r.awaitSleeping(reg, 1)
	r.grow(2)
	r.send(1, 1, ct.Put("a", 1))
	r.catchUp()
}

func TestATopicTrimmedInSleepStopsAndStaysAwake(t *testing.T) {
	t.Parallel()
	r, polls := newRig(t, 1, 1), new(atomic.Int32)
	r.send(0, 1, ct.Put("a", 1))
	reg, _ := r.startDrowsy(Config{Poll: drowsy, Ready: func(bool) { polls.Add(1) }})
	r.awaitSleeping(reg, 1)
	outage := r.broker.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.Fetch}, Err: kerr.NotLeaderForPartition, Count: -1})
	r.sendValue(0, 1, r.encode(ct.Put("trimmed", 1)))
	must.OK(t, r.broker.DeleteRecords(r.topic, 0, 2))
	outage.Remove()
	if reason := stopped(r, 0); !strings.Contains(reason, "start at 2") {
		t.Errorf("reason: %s", reason)
	}
	awaitPolls(t, polls, 5)
	r.awaitSleeping(reg, 0)
	r.Check()
}

func TestATopicReplacedInSleepStops(t *testing.T) {
	t.Parallel()
	for reason, configs := range map[string]map[string]string{"re-created": nil, "compacted": {"cleanup.policy": "compact"}} {
		r := newRig(t, 1, 1)
		r.send(0, 1, ct.Put("a", 1))
		reg, _ := r.startDrowsy(Config{})
		r.awaitSleeping(reg, 1)
		must.OK(t, r.broker.DeleteTopic(r.topic))
		must.OK(t, r.broker.CreateTopic(r.topic, 1, configs))
		if got := stopped(r, 0); !strings.Contains(got, reason) {
			t.Errorf("reason: %s", got)
		}
		r.Check()
	}
}

func TestACrowdOfCollectionsGoesStraightToSleep(t *testing.T) {
	t.Parallel()
	const count, partitions = 200, 4
	r := newRig(t, partitions, 1)
	var crowd []*rig
	for i := range count - 1 {
		other := r.another(fmt.Sprintf("c%03d", i), partitions)
		if i%10 == 0 {
			other.send(i%partitions, 1, ct.Put("backlog", 1))
		}
		crowd = append(crowd, other)
	}
	groups := map[string]bool{} // only the broker's goroutine uses it
	var joined atomic.Int32
	r.broker.ControlKey(kmsg.JoinGroup.Int16(), func(req kmsg.Request) (kmsg.Response, error, bool) {
		groups[req.(*kmsg.JoinGroupRequest).Group] = true
		joined.Store(int32(len(groups)))
		return nil, nil, false
	})
	before := r.accepted.Load()
	reg, _ := r.startDrowsy(Config{})
	r.awaitSleeping(reg, count)
	if opened := r.accepted.Load() - before; opened > count*partitions/2 || joined.Load() > count/2 {
		t.Errorf("it opened %d connections and joined %d groups", opened, joined.Load())
	}
	for i, other := range crowd {
		if i%50 == 0 {
			other.send(1, 2, ct.Put("new", 1))
		}
		other.catchUpOther()
	}
}

func TestGoingToSleepWakesBuildersThatMissedASegment(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1, 1)
	r.send(0, 1, ct.Put("a", 1))
	stop := r.start(Config{})
	r.catchUp()
	stop()
	stale := make(collection.Positions, 1)
	must.OK(t, r.MarkIdle(t.Context(), r.Now(), stale))
	if !r.Now().IdleAt(stale) {
		t.Fatal("the catalog has no mark")
	}
	ends := newWorker(Config{Kafka: r.kafka}).newFeed(r.Open(r.Store)).catchUp(t.Context())
	if len(ends) != 1 || ends[0] != 1 || r.Now().IdleAt(stale) {
		t.Errorf("it sleeps at %v, and the builders sleep on: %t", ends, r.Now().IdleAt(stale))
	}
}

func TestCollectionsThatCannotStoreDoNotHoldUpAnother(t *testing.T) {
	t.Parallel()
	const partitions = 4
	r := newRig(t, 1, 1)
	hung, denied := r.another("hung", partitions), r.another("denied", partitions)
	for p := range partitions {
		denied.sendValue(p, 1, []byte("plain text"))
		for i := range 3 {
			hung.send(p, 1, ct.Puts(1000*p, 1000*p+500, float32(i))...)
			denied.send(p, 1, ct.Puts(1000*p, 1000*p+500, float32(i))...)
		}
	}
	denial := r.broker.Fault(kfake.Fault{Topic: denied.Catalog().RejectsTopic(), Err: kerr.TopicAuthorizationFailed, Count: -1})
	rule, reached, release := faultstore.Block(func(call faultstore.Call) bool {
		return call.Op == "Create" && strings.Contains(call.Key, "hung")
	})
	r.start(Config{Store: faultstore.New(r.Store, rule), BufferBytes: 10_000})
	<-reached
	must.OK(t, denial.Wait(t.Context(), 1))
	for i := range 3 {
		r.send(0, 1, ct.Puts(0, 500, float32(i))...)
		r.catchUp()
	}
	release()
	denial.Remove()
	hung.catchUpOther()
	denied.catchUpOther()
}
