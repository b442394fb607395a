package ingest

import (
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/cairn-search/cairn/index"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

func rejectedByReason(t *testing.T, reg prometheus.Gatherer) map[string]float64 {
	counts := map[string]float64{}
	families, err := reg.Gather()
	must.OK(t, err)
	for _, family := range families {
		for _, m := range family.GetMetric() {
			for _, label := range m.GetLabel() {
				if family.GetName() == "cairn_ingest_rejected_total" && label.GetName() == "reason" {
					counts[label.GetValue()] = m.GetCounter().GetValue()
				}
			}
		}
	}
	return counts
}

func TestRejectsAreCountedByWhatTheyCost(t *testing.T) {
	t.Parallel()
	r, reg := newRig(t, 1, 1), prometheus.NewRegistry()
	r.start(Config{Registerer: reg})
	want := map[string]float64{"unreadable": 0, "bad_row": 0, "bad_delete": 0, "withheld": 0, "no_change": 0}
	agree := func() bool { return maps.Equal(rejectedByReason(t, reg), want) }
	must.Eventually(t, "every reason starts at zero", agree)
	for reason, value := range map[string]string{
		"unreadable": `plain text`,
		"bad_row":    `{"id": "a", "vector": [1]}`,
		"bad_delete": `{"op": "d", "before": null}`,
		"withheld":   `{"op": "u", "after": {"id": "a", "vector": [1]}}`,
		"no_change":  `{"op": "m", "source": {}}`,
	} {
		r.sendValue(0, 1, []byte(value))
		want[reason]++
		must.Eventually(t, value+" counts as "+reason, agree)
	}
	if writes := ct.Metric(t, reg, "cairn_ingest_writes_total"); writes != 0 {
		t.Errorf("%v writes were counted", writes)
	}
}

func TestABadUpdateWithholdsItsRowUntilThatIsWrittenAgain(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1, 2)
	r.start(Config{})
	withheld := func() (ids int) {
		for number := range r.Catalog().Shards {
			shard := must.Get(r.Load(t.Context(), r.Cache, number))
			stats := shard.Index.Stats()
			ids += stats.Doubts.Of(index.Withheld).IDs
			must.OK(t, shard.Close())
		}
		return ids
	}
	r.send(0, 1, ct.Put("event", 1), ct.Put("plain", 1))
	r.Expect(r.sendValue(0, 2, []byte(`{"op": "u", "after": {"id": "event", "vector": [1]}}`)), []index.Row{ct.Delete("event")})
	r.sendValue(0, 2, []byte(`{"id": "plain", "vector": [1]}`)) // whose writer is the source, and has replaced nothing
	r.catchUp()
	if end := must.Get(r.Ends(t.Context()))[0]; withheld() != 1 || end.Writes != 2 || end.Rejected != 2 {
		t.Errorf("%d rows are withheld, and the log ends at %+v", withheld(), end)
	}
	r.send(0, 3, ct.Put("event", 2))
	r.catchUp()
	if withheld() != 0 {
		t.Error("the row is still in doubt")
	}
}

func TestFullChunksKeepTheirRowsThoughTheirMemoryIsReused(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2, 2)
	r.start(Config{})
	for i := range 12 {
		rows := ct.Puts(4*i, 4*i+4, 0)
		for _, row := range rows {
			row.Fields["text"] = strings.Repeat(string(rune('a'+i)), 240_000-i)
		}
		r.send(i%2, 1, rows...)
		if i%4 == 3 {
			r.catchUp()
		}
	}
}

func TestAMessageFromTheFutureIsStampedWithThePresent(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2, 1)
	start := time.Now().UnixMilli()
	future := start + time.Hour.Milliseconds()
	r.sendValue(0, future, r.encode(ct.Put("a", 1)))
	r.sendValue(0, start, r.encode(ct.Put("b", 1)))
	stop := r.start(Config{})
	must.Eventually(t, "ingest has caught up", func() bool { return r.caughtUp(r.World) })
	end := must.Get(r.Ends(t.Context()))[0]
	if end.Stamp < start || end.Stamp > time.Now().UnixMilli() || end.Timestamp() != future {
		t.Fatalf("the log ends at %+v", end)
	}
	stop()

	// The next worker does not take the message for another than the one that was read.
	r.start(Config{})
	r.send(1, end.Stamp+1, ct.Delete("a"), ct.Put("b", 2))
	r.sendValue(0, start, r.encode(ct.Delete("c")))
	r.catchUp()
}
