package repair_test

import (
	"context"
	"os"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/admin/repair"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/worker/ingest"
)

// unevenlyBuilt has shard 0 built to offset 2 and shard 1 to offset 1. Segment 1 writes and deletes in both.
func unevenlyBuilt(t *testing.T) *rig {
	r := newRig(t, 1, 2)
	r.write(0, ct.Puts(0, 20, 0)...)
	r.build()
	r.write(0, append(ct.Puts(10, 30, 1), ct.Delete(0), ct.Delete(1), ct.Delete(2), ct.Delete(3))...)
	r.build(0)
	r.clean(1)
	r.write(0, ct.Puts(25, 40, 2)...)
	return r
}

func TestASegmentBetweenTwoShardsParts(t *testing.T) {
	t.Parallel()
	for name, harm := range harms {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := unevenlyBuilt(t)
			harm(t, r.Files(".segment")[0])
			r.mend(repair.Config{}, "refill reissue")
			r.write(0, ct.Put("later", 1))
			r.Check()
		})
	}
}

func TestSegmentsDeletedByHandAndIngestResumedFurtherOn(t *testing.T) {
	t.Parallel()
	r := unevenlyBuilt(t)
	r.stopIngest()
	for _, path := range r.Files(".segment") {
		remove(t, path)
	}
	r.startIngest()
	r.catchUp()
	_, err := r.Load(t.Context(), r.Cache, 1)
	must.Say(t, err, "missing")
	r.mend(repair.Config{}, "refill reissue")
}

func TestARunOfLostSegmentsEndsWhereverAReaderStands(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2, 1)
	r.write(1, ct.Put("other", 1))
	r.build()
	r.write(0, ct.Put("a", 1))
	r.write(0, ct.Put("b", 1))
	reader := must.Get(r.Load(t.Context(), r.Cache, 0))
	defer reader.Close()
	r.produce(0, 1, []byte("not Arrow"))
	r.catchUp()
	r.write(0, ct.Delete("a"))
	r.write(0, ct.Put("c", 1))
	segments := r.Files(".segment")
	remove(t, segments[0])
	empty(t, segments[1])
	remove(t, segments[2])
	remove(t, segments[3])
	r.mend(repair.Config{Readers: func(context.Context) []protocol.Offsets {
		return []protocol.Offsets{reader.Positions().Offsets()}
	}}, "refill reissue")
	must.OK(t, r.Follow(t.Context(), reader))
	r.CheckShard(reader)
}

func TestTheLastSegmentWithNoEnd(t *testing.T) {
	t.Parallel()
	for name, running := range map[string]bool{"ingest runs on": true, "ingest is stuck at it": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, 1, 1)
			r.write(0, ct.Put("a", 1))
			r.write(0, ct.Delete("a"), ct.Put("b", 1))
			empty(t, r.Files(".segment")[1])
			if !running {
				r.stopIngest()
				r.startIngest()
				r.send(0, ct.Put("c", 1))
				r.produce(0, 1, []byte("not Arrow"))
			}
			r.mend(repair.Config{}, "refill rebuild")
			r.write(0, ct.Put("d", 1))
			r.Check()
			rejects := 0
			for _, err := range ingest.Rejects(t.Context(), r.kafka, r.Catalog()) {
				must.OK(t, err)
				rejects++
			}
			if counted := must.Get(r.Ends(t.Context()))[0].Rejected; int64(rejects) != counted {
				t.Errorf("%d rejects were sent, and %d counted", rejects, counted)
			}
		})
	}
}

func TestASegmentThatKafkaHasTrimmed(t *testing.T) {
	t.Parallel()
	r := unevenlyBuilt(t)
	path := r.Files(".segment")[0]
	ct.Damage(t, path)
	must.OK(t, r.broker.DeleteRecords(r.topic, 0, 2))
	r.refuse(repair.Config{}, r.key(path), "offsets 1 to 1 of partition 0", "start at 2", "rows of shard 1 cannot")
}

func TestOtherMessagesAtTheSameOffsetsAreNotUsed(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(*rig, *kgo.Record){
		"later stamps":   func(_ *rig, m *kgo.Record) { m.Timestamp = m.Timestamp.AddDate(0, 0, 1) },
		"the same count": func(r *rig, m *kgo.Record) { m.Value = r.encode(ct.Put("other", 1)) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, 1, 1)
			for i := range 3 {
				r.write(0, ct.Put(i, 1))
			}
			r.stopIngest()
			remove(t, r.Files(".segment")[1])
			r.replaceTopic(func(m *kgo.Record) bool {
				change(r, m)
				return true
			})
			r.refuse(repair.Config{}, "offsets 1 to 1 of partition 0")
		})
	}
}

func TestASegmentThatOnlyOlderVersionsNeed(t *testing.T) {
	t.Parallel()
	for _, builds := range []int{1, 2} {
		r := newRig(t, 1, 1)
		for i := range builds {
			r.write(0, ct.Put(i, 1))
			r.build()
		}
		r.write(0, ct.Put("tail", 1))
		remove(t, r.Files(".segment")[builds-1])
		must.OK(t, r.broker.DeleteRecords(r.topic, 0, int64(builds)))
		r.mend(repair.Config{}, "reissue")
		if builds == 2 && r.Now().Version(1) != nil {
			t.Error("version 1 is retained without the log after it")
		}
	}
}

func TestASegmentWithSkippedOffsets(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1, 1)
	r.write(0, ct.Put("a", 1))
	r.stopIngest()
	r.produce(0, 1, r.encode(ct.Put("trimmed", 1)))
	r.send(0, ct.Put("b", 1))
	must.OK(t, r.broker.DeleteRecords(r.topic, 0, 2))
	r.startIngest()
	must.Eventually(t, "the partition has stopped", func() bool { return len(r.Now().Stops) > 0 })
	r.refuse(repair.Config{}, "partition 0 stays stopped", "--skip-gaps")

	ct.Start(t.Context(), t, ingest.Run, ingest.Config{Kafka: r.kafka, Store: r.Store, SkipGaps: true})
	r.catchUp()
	r.write(0, ct.Put("c", 1))
	remove(t, r.Files(".segment")[1])
	r.mend(repair.Config{}, "refill rebuild")
}

func TestASegmentOfANewerFormatIsLeftAlone(t *testing.T) {
	t.Parallel()
	r := unevenlyBuilt(t)
	path := r.Files(".segment")[0]
	data := must.Get(os.ReadFile(path))
	data[len("CAIRNSEG")] = 99
	must.OK(t, os.WriteFile(path, data, 0o600))
	_, err := r.run(t.Context(), r.World, r.Store, repair.Config{})
	must.Be(t, err, index.ErrNewerFormat)
}
