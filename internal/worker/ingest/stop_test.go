package ingest

import (
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/cairn-search/cairn/index"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

func stopped(r *rig, partition int) (reason string) {
	r.T.Helper()
	must.Eventually(r.T, "the partition has stopped", func() bool {
		stop, ok := r.Now().Stopped(partition)
		reason = stop.Reason
		return ok
	})
	return reason
}

func TestATrimmedPartitionStopsUntilTheGapIsSkipped(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2, 1)
	for i := range 10 {
		r.send(0, 1, ct.Put(i, 1))
	}
	stop := r.start(Config{})
	r.catchUp()
	stop()
	for range 10 {
		r.sendValue(0, 1, r.encode(ct.Put("trimmed", 1)))
	}
	after := r.sendValue(0, 1, r.encode(ct.Put("after", 1)))
	must.OK(t, r.broker.DeleteRecords(r.topic, 0, 20))

	reg := prometheus.NewRegistry()
	stop = r.start(Config{Registerer: reg})
	if reason := stopped(r, 0); !strings.Contains(reason, "offset 10") || !strings.Contains(reason, "start at 20") {
		t.Errorf("reason: %s", reason)
	}
	r.send(1, 1, ct.Put("elsewhere", 1))
	must.Eventually(t, "the other partition has gone on", func() bool { return len(r.Files(".segment")) == 2 })
	r.Check()
	if ct.Metric(t, reg, "cairn_ingest_stopped") != 1 {
		t.Error("the metric does not show the stop")
	}
	stop()

	r.Expect(after, []index.Row{ct.Put("after", 1)})
	r.start(Config{SkipGaps: true})
	r.catchUp()
	if ends, err := r.Ends(t.Context()); err != nil || ends[0].Skipped != 10 || len(r.Now().Stops) > 0 {
		t.Errorf("ends %+v, stops %v, %v", ends, r.Now().Stops, err)
	}
}

func TestAReCreatedTopicStaysStoppedWhenItGrowsPastTheOffset(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1, 1)
	r.Append(0, 1, ct.Put("a", 1)) // as if from the topic that was deleted
	stop := r.start(Config{})
	if reason := stopped(r, 0); !strings.Contains(reason, "re-created") {
		t.Errorf("reason: %s", reason)
	}
	stop()
	for range 3 {
		r.sendValue(0, 1, r.encode(ct.Put("b", 1)))
	}
	reg := prometheus.NewRegistry()
	r.start(Config{Registerer: reg})
	must.Eventually(t, "the next worker has stopped too", func() bool { return ct.Metric(t, reg, "cairn_ingest_stopped") == 1 })
	r.Check()
}

func TestATopicThatWasReCreatedAndRefilledUnseenStops(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1, 1)
	r.Append(0, 1000, ct.Put("a", 1)) // as if from the topic that was deleted
	for range 3 {
		r.sendValue(0, 2000, r.encode(ct.Put("b", 1)))
	}
	r.start(Config{})
	if reason := stopped(r, 0); !strings.Contains(reason, "another message at offset 0") {
		t.Errorf("reason: %s", reason)
	}
	r.Check()
}

func TestAPartitionTrimmedUpToTheLogsEndGoesOn(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1, 1)
	r.send(0, 1000, ct.Put("a", 1))
	stop := r.start(Config{})
	r.catchUp()
	stop()
	r.send(0, 2000, ct.Put("b", 1))
	must.OK(t, r.broker.DeleteRecords(r.topic, 0, 1))
	r.start(Config{})
	r.catchUp()
}

func TestACompactedTopicIsRefused(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1, 1)
	must.OK(t, r.broker.DeleteTopic(r.topic))
	must.OK(t, r.broker.CreateTopic(r.topic, 1, map[string]string{"cleanup.policy": "compact"}))
	r.start(Config{})
	if reason := stopped(r, 0); !strings.Contains(reason, "compact") {
		t.Errorf("reason: %s", reason)
	}
}

func TestEveryPartitionOfAReCreatedTopicStopsWhateverItsTimestamps(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2, 1)
	r.send(0, 2000, ct.Put("a", 1))
	stop := r.start(Config{})
	r.catchUp()
	stop()
	must.OK(t, r.broker.DeleteTopic(r.topic))
	must.OK(t, r.broker.CreateTopic(r.topic, 1, nil))
	r.producer = r.client()
	for range 3 {
		r.sendValue(0, 1000, r.encode(ct.Put("b", 1)))
	}
	r.start(Config{})
	stopped(r, 0)
	stops := r.Now().Stops
	if len(stops) != 2 || !stops[1].Rewound || stops[0].Resume != 0 || !strings.Contains(stops[0].Reason, "cairn repair") {
		t.Errorf("stops: %+v", stops)
	}
	r.Check()
}

func TestATopicMayBeReCreatedWhileNothingHasBeenRead(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1, 1)
	r.start(Config{})
	must.Eventually(t, "the topic's id is on record", func() bool { return r.Now().TopicID() != "" })
	must.OK(t, r.broker.DeleteTopic(r.topic))
	must.OK(t, r.broker.CreateTopic(r.topic, 1, nil))
	r.producer = r.client()
	r.send(0, 1, ct.Put("a", 1))
	r.catchUp()
}

func TestWithoutEpochsAStopResumesAtTheFirstMessageStampedLater(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1, 1)
	for stamp := range int64(4) {
		r.Append(0, 1000+stamp, ct.Put("a", 1))
	}
	for _, stamp := range []int64{1000, 1001, 2000} { // Kafka lost two, and then took another
		r.sendValue(0, stamp, r.encode(ct.Put("a", 1)))
	}
	r.start(Config{})
	stopped(r, 0)
	if stop := r.Now().Stops[0]; !stop.Rewound || stop.Resume != 2 {
		t.Errorf("stop: %+v", stop)
	}
}
