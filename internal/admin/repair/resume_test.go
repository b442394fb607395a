package repair_test

import (
	"context"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/cairn-search/cairn/internal/admin/repair"
	"github.com/cairn-search/cairn/internal/collection"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/testkit/faultstore"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// uncleanlyElected has a partition 0 that was stored up to offset 3, and of which Kafka kept only offset 0.
// Ingest is not running.
func uncleanlyElected(t *testing.T, stop collection.Stop) *rig {
	r := newRig(t, 2, 2)
	r.write(0, ct.Puts(0, 10, 0)...)
	r.write(1, ct.Puts(100, 110, 0)...)
	r.write(0, append(ct.Puts(5, 15, 1), ct.Delete(0))...)
	r.build()
	r.write(0, ct.Delete(1), ct.Delete(2), ct.Put("lost", 1))
	r.write(1, ct.Delete(100))
	r.stopIngest()
	r.replaceTopic(func(m *kgo.Record) bool { return m.Partition == 1 || m.Offset == 0 })
	must.OK(t, r.SetTopicID(t.Context(), r.Now().TopicID(), "")) // to the broker it is another topic
	stop.Offset, stop.Rewound = 3, true
	must.OK(t, r.MarkStopped(t.Context(), stop))
	r.stamps[0]++
	return r
}

func TestBothHistoriesAreKeptAfterAnUncleanElection(t *testing.T) {
	t.Parallel()
	for name, stop := range map[string]collection.Stop{
		"with a place to resume": {Resume: 1},
		"stopped by the release": {Reason: "so it was re-created or lost messages; export the collection and create it anew"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := uncleanlyElected(t, stop)
			old := r.Now().ID
			stored := r.Fork(t)
			if stop.Resume > 0 {
				r.clock = 0 // the new messages win, however they are stamped
			}
			r.send(0, ct.Put(2, 7), ct.Delete(14), ct.Put("lost", 7))
			all := r.Want
			r.Want = stored.Want
			r.mend(repair.Config{}, "resume")

			r.Want = all
			r.startIngest()
			r.catchUp()
			r.Check()
			r.write(1, ct.Put(101, 7))
			r.build()
			r.clean(1)
			r.Check()
			for _, path := range append(r.Files(".segment"), r.Files(".index")...) {
				if strings.Contains(path, old) {
					t.Errorf("%s is left", path)
				}
			}
		})
	}
}

func TestAReCreatedTopicIsTakenUpByTheRunningWorker(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2, 1)
	for p := range 2 {
		r.write(p, ct.Puts(10*p, 10*p+5, 0)...)
		r.write(p, ct.Delete(10*p))
	}
	r.stopIngest()
	r.replaceTopic(func(*kgo.Record) bool { return false })
	r.startIngest()
	must.Eventually(t, "both partitions have stopped", func() bool { return len(r.Now().Rewound()) == 2 })
	r.mend(repair.Config{}, "resume")
	r.write(0, ct.Put(0, 7), ct.Delete(1))
	r.write(1, ct.Put(11, 7))
	r.Check()

	// The log alone is no longer the collection, so it must not stand in for a lost part.
	part := r.servingFile(0)
	remove(t, part)
	_, err := r.Load(t.Context(), r.Fork(t).Cache, 0)
	must.Say(t, err, "missing")
	r.refuse(repair.Config{}, r.key(part), "earlier repair")
}

func TestATopicThatWasReCreatedAfterTheStopIsReadFromItsStart(t *testing.T) {
	t.Parallel()
	r := uncleanlyElected(t, collection.Stop{Resume: 1})
	must.OK(t, r.SetTopicID(t.Context(), "", "an earlier topic"))
	r.mend(repair.Config{}, "resume")
	if from := r.Now().Trimmed; from.Total().Offset != 0 {
		t.Errorf("ingest goes on from %+v", from)
	}
}

func TestAResumeBesideCleanUpAndWrites(t *testing.T) {
	t.Parallel()
	r := uncleanlyElected(t, collection.Stop{Resume: 1})
	r.startIngest()
	var once sync.Once
	store := faultstore.New(r.Store, func(ctx context.Context, call faultstore.Call) faultstore.Fault {
		if call.Op == "Create" && strings.HasSuffix(call.Key, ".manifest") { // the parts are uploaded
			once.Do(func() {
				r.send(1, ct.Delete(101), ct.Put("meanwhile", 1))
				must.Eventually(t, "it is stored", func() bool { return must.Get(r.Ends(ctx))[1].Offset == 3 })
				r.stopIngest() // so that only the repair can carry it over
			})
		}
		if call.Op == "Swap" {
			must.Get(r.Clean(ctx, collection.Retention{Versions: 5, Grace: time.Hour}))
			must.OK(t, collection.CleanDropped(ctx, r.Store, ct.Name))
		}
		return faultstore.None
	})
	report, err := r.run(t.Context(), r.World, store, repair.Config{})
	must.OK(t, err)
	if actionsOf(report) != "resume" || r.Want["meanwhile"].ID == "" {
		t.Errorf("the repair did %+v", report)
	}
	r.Check()
}
