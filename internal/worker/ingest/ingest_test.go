package ingest

import (
	"context"
	"errors"
	"math"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/cli/embedded"
	"github.com/cairn-search/cairn/internal/collection"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/message"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/testkit/faultstore"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/worker/builder"
	"github.com/cairn-search/cairn/objectstore"
)

func TestOrderWithinAndAcrossPartitionsSurvivesARestart(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2, 2)
	r.send(0, 5000, ct.Put(7, 1), ct.Delete(7), ct.Put(7, 2), ct.Put("a", 1), ct.Put("b", 1))
	r.send(1, 5000, ct.Delete("a"))
	stop := r.start(Config{})
	r.catchUp()
	stop()
	r.send(0, 1000, ct.Put("b", 2), ct.Put("a", 2)) // the clock went back
	r.send(1, 9000, ct.Put("c", 1))
	r.send(0, 8000, ct.Delete("c"))
	r.start(Config{})
	r.catchUp()
	if r.Want["a"].Kind == index.Put || r.Want["b"].Vector[0] != 2 || r.Want["c"].Kind == index.Delete {
		t.Errorf("the test's own map is wrong: %+v", r.Want)
	}
	must.Eventually(t, "lag monitors see the offsets", func() bool {
		return committed(r, 0) == 3 && committed(r, 1) == 2
	})
}

func committed(r *rig, partition int32) int64 {
	req := kmsg.NewPtrOffsetFetchRequest()
	req.Group, req.Topics = groupID(r.Catalog()), []kmsg.OffsetFetchRequestTopic{{Topic: r.topic, Partitions: []int32{partition}}}
	resp, err := req.RequestWith(r.T.Context(), r.producer)
	must.OK(r.T, err)
	return resp.Topics[0].Partitions[0].Offset
}

func TestBadInputIsRejectedAndTheStreamGoesOn(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1, 1)
	r.send(0, 1, ct.Puts(0, 5, 0)...)
	r.sendValue(0, 1, []byte("plain text"))
	whole := r.encode(ct.Puts(5, 9, 0)...)
	r.sendValue(0, 1, whole[:len(whole)/2])
	r.sendValue(0, 1, nil)
	rows := []index.Row{ct.Put("good", 1), {ID: "1", Vector: []float32{1, 2, 3}}, {ID: "2", Vector: []float32{1, 2, 3, float32(math.NaN())}}}
	r.Expect(r.sendValue(0, 1, r.encode(rows...)), rows[:1])
	r.send(0, 1, ct.Puts(10, 15, 0)...)

	// The first worker dies between sending the rejects and storing the segment.
	rule, reached, _ := faultstore.Block(func(call faultstore.Call) bool { return call.Op == "Create" })
	stop := r.start(Config{Store: faultstore.New(r.Store, rule)})
	<-reached
	stop()
	reg := prometheus.NewRegistry()
	r.start(Config{Registerer: reg})
	r.catchUp()

	got := r.rejects()
	for i, want := range []Reject{
		{Offset: 1, Row: message.Whole, Cause: message.Unreadable},
		{Offset: 2, Row: message.Whole, Cause: message.Unreadable},
		{Offset: 3, Row: message.Whole, Cause: message.Unreadable},
		{Offset: 4, Row: 1, ID: "1", Reason: "3 dimensions", Cause: message.BadRow},
		{Offset: 4, Row: 2, ID: "2", Reason: "NaN", Cause: message.BadRow},
	} {
		if len(got) != 5 || got[i].Reason == "" || !strings.Contains(got[i].Reason, want.Reason) {
			t.Fatalf("rejects: %+v", got)
		}
		want.Reason = got[i].Reason
		if got[i] != want {
			t.Errorf("got %+v, want %+v", got[i], want)
		}
	}
	if ends, err := r.Ends(t.Context()); err != nil || ends.Total().Rejected != 5 {
		t.Errorf("ends %+v, %v", ends, err)
	}
	must.Eventually(t, "the metrics agree", func() bool {
		return ct.Metric(t, reg, "cairn_ingest_rejected_total") == 5 && ct.Metric(t, reg, "cairn_ingest_writes_total") == 11
	})
}

func TestASegmentWaitsForItsRejects(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1, 1)
	r.sendValue(0, 1, []byte("plain text"))
	var refuse atomic.Bool
	refuse.Store(true)
	r.broker.ControlKey(kmsg.CreateTopics.Int16(), func(req kmsg.Request) (kmsg.Response, error, bool) {
		r.broker.KeepControl()
		resp := req.ResponseKind().(*kmsg.CreateTopicsResponse)
		resp.Topics = []kmsg.CreateTopicsResponseTopic{{Topic: r.Catalog().RejectsTopic(), ErrorCode: 29}} // not authorised
		return resp, nil, refuse.Load()
	})
	reg := prometheus.NewRegistry()
	r.start(Config{Registerer: reg})
	must.Eventually(t, "ingest has tried twice", func() bool { return ct.Metric(t, reg, "cairn_ingest_errors_total") >= 2 })
	if len(r.Files(".segment")) > 0 {
		t.Fatal("a reject was lost")
	}
	refuse.Store(false)
	r.catchUp()
	if len(r.rejects()) != 1 {
		t.Errorf("rejects: %v", r.rejects())
	}
}

func TestAStoreOutageStopsFetchingAndRejectsNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1, 1)
	var fetches atomic.Int32
	var down atomic.Bool
	down.Store(true)
	r.broker.ControlKey(kmsg.Fetch.Int16(), func(req kmsg.Request) (kmsg.Response, error, bool) {
		fetch := req.(*kmsg.FetchRequest)
		fetch.MaxBytes, fetch.Topics[0].Partitions[0].PartitionMaxBytes = 1, 1 // one message each
		fetches.Add(1)
		return nil, nil, false
	})
	for i := range 20 {
		r.send(0, 1, ct.Puts(i, i+50, float32(i))...)
	}
	reg := prometheus.NewRegistry()
	r.start(Config{BufferBytes: 1, Registerer: reg, Poll: 20 * time.Millisecond, Store: faultstore.New(r.Store, func(_ context.Context, call faultstore.Call) faultstore.Fault {
		if down.Load() && call.Op == "Create" {
			return faultstore.Before
		}
		return faultstore.None
	})})
	must.Eventually(t, "ingest has retried and shows its lag", func() bool {
		return ct.Metric(t, reg, "cairn_ingest_errors_total") >= 4 && ct.Metric(t, reg, "cairn_ingest_lag_messages") == 20
	})
	if n := fetches.Load(); n > 3 {
		t.Errorf("%d fetches while nothing could be stored", n)
	}
	down.Store(false)
	r.catchUp()
	if len(r.rejects()) > 0 {
		t.Errorf("rejects: %v", r.rejects())
	}
	must.Eventually(t, "the lag is gone", func() bool { return ct.Metric(t, reg, "cairn_ingest_lag_messages") == 0 })
}

func TestSegmentsAreSealedOnSizeAndNeverWhenIdle(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1, 1)
	r.start(Config{SealAfter: time.Hour, SealBytes: 10_000})
	r.send(0, 1, ct.Put("first", 1)) // after a quiet spell, it does not wait
	r.catchUp()
	for i := range 3 {
		r.send(0, 1, ct.Put(i, 1))
	}
	r.send(0, 1, ct.Puts(0, 1000, 0)...)
	r.catchUp()
	if len(r.Files(".segment")) != 2 {
		t.Errorf("segments: %v", r.Files(".segment"))
	}
}

func TestTheLogMovesPastAbortedRowsAndMarkers(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1, 1)
	r.start(Config{})
	r.producer = r.client(kgo.TransactionalID("test"))
	must.OK(t, r.producer.BeginTransaction())
	r.send(0, 1, ct.Put("a", 1))
	must.OK(t, r.producer.EndTransaction(t.Context(), kgo.TryCommit))
	r.catchUp()
	must.OK(t, r.producer.BeginTransaction())
	r.sendValue(0, 1, r.encode(ct.Delete("a"), ct.Put("aborted", 1)))
	must.OK(t, r.producer.EndTransaction(t.Context(), kgo.TryAbort))
	r.catchUp()
	if len(r.rejects()) > 0 {
		t.Errorf("rejects: %v", r.rejects())
	}
}

func TestADamagedSegmentIsReadFromKafkaAgainOnceItAndLaterOnesAreDeleted(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1, 1)
	stop := r.start(Config{})
	for i := range 4 {
		r.send(0, int64(1000+i), ct.Put(i, 1), ct.Delete(i-2))
		r.catchUp()
		if i == 0 {
			_, err := builder.Build(t.Context(), r.Collection, builder.Options{})
			must.OK(t, err)
		}
	}
	stop()
	segments := r.Files(".segment")
	ct.Damage(t, segments[2])
	if _, err := r.Load(t.Context(), r.Cache, 0); !errors.Is(err, index.ErrCorrupt) {
		t.Fatalf("loading past the damage: %v", err)
	}
	for _, path := range segments[2:] {
		must.OK(t, os.Remove(path))
	}
	r.Collection = r.Open(r.Store) // the old one remembers the log's end
	r.start(Config{})
	r.catchUp()
}

func TestAnAddedPartitionJoinsTheLog(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1, 1)
	r.start(Config{})
	r.send(0, 1, ct.Put("a", 1))
	r.catchUp()
	r.grow(3)
	r.send(2, 2, ct.Put("a", 2))
	r.catchUp()
	if r.Now().LogPartitions() != 3 || r.Now().Partitions != 1 {
		t.Errorf("catalog: %+v", r.Now())
	}
}

func TestAWorkerThatLosesARaceReadsOnFromTheWinnersEnd(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1, 1)
	for i := range 3 {
		r.send(0, 1, ct.Put("a", float32(i)), ct.Put(i, 1))
	}
	rule, reached, release := faultstore.Block(func(call faultstore.Call) bool { return call.Op == "Create" })
	r.start(Config{Store: faultstore.New(r.Store, rule)})
	<-reached
	r.Append(0, 1, ct.Put("a", 0), ct.Put(0, 1))
	release()
	r.catchUp()
}

func TestAnnouncementsStartAndStopCollections(t *testing.T) {
	t.Parallel()
	ctx, r := t.Context(), newRig(t, 1, 1)
	server, err := embedded.StartNATS(0)
	must.OK(t, err)
	t.Cleanup(server.Close)
	nc, err := nats.Connect(server.URL())
	must.OK(t, err)
	t.Cleanup(nc.Close)
	segments, err := nc.SubscribeSync(protocol.Subject(ct.Name, protocol.OpSegment))
	must.OK(t, err)
	var ready atomic.Bool
	r.start(Config{NATS: nc, Poll: time.Hour, Ready: ready.Store})
	must.Eventually(t, "the worker is ready", ready.Load)
	r.sendValue(0, 1, []byte("plain text"))
	if m, err := segments.NextMsg(time.Minute); err != nil || string(m.Data) != `{"partition":0,"first":0,"next":1}` {
		t.Fatalf("announced %v, %v", m, err)
	}

	must.OK(t, r.Drop(ctx))
	r.Collection, err = collection.Create(ctx, r.Store, ct.Settings(1, 1), []collection.Span{{End: 1}}, false)
	must.OK(t, err)
	protocol.AnnounceCatalog(nc, ct.Name)
	r.send(0, 1, ct.Put("new", 1))
	r.catchUp()
	if len(r.rejects()) > 0 {
		t.Errorf("the dropped collection's rejects are listed: %v", r.rejects())
	}
}

func TestFaultSweep(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1, 2)
	r.send(0, 1, ct.Puts(0, 10, 0)...)
	stop := r.start(Config{})
	r.catchUp()
	stop()
	r.send(0, 2, ct.Put(1, 9), ct.Delete(2))
	r.sendValue(0, 2, []byte("plain text"))
	r.send(0, 3, ct.Delete(1), ct.Put(2, 9))
	r.broker.ControlKey(kmsg.Fetch.Int16(), func(req kmsg.Request) (kmsg.Response, error, bool) {
		fetch := req.(*kmsg.FetchRequest)
		fetch.MaxBytes, fetch.Topics[0].Partitions[0].PartitionMaxBytes = 1, 1 // a segment for each message
		return nil, nil, false
	})
	ingest := func(ctx context.Context, w *ct.World, store objectstore.Store) error {
		defer ct.Start(ctx, w.T, Run, Config{Store: store, Kafka: r.kafka, SealBytes: 1, Poll: time.Hour})()
		must.Eventually(w.T, "ingest has caught up or died", func() bool { return ctx.Err() != nil || r.caughtUp(w) })
		return ctx.Err()
	}
	// Forks share a consumer group, so they take turns.
	calls := r.Sweep(t, 1, ingest, func(w *ct.World, failed error) {
		if errors.Is(failed, context.Canceled) {
			must.OK(w.T, ingest(w.T.Context(), w, w.Store))
		}
		w.Check()
		if ends, err := w.Ends(w.T.Context()); err != nil || ends[0].Writes != 14 || ends[0].Rejected != 1 {
			w.T.Fatalf("ends %+v, %v", ends, err)
		}
	})
	if calls < 10 || len(r.rejects()) != 1 {
		t.Errorf("swept %d calls, with rejects %v", calls, r.rejects())
	}
}
