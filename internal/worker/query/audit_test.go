package query

import (
	"encoding/json"
	"math"
	"os"
	"slices"
	"strconv"
	"testing"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// withChunks stores and builds the chunks of documents, and returns chunks of other documents to ask for.
func (w *world) withChunks(shards int) [][]float32 {
	const dim = 32
	corpus := synth.NewCorpus(dim, 1)
	w.create(dim, shards)
	var rows []index.Row
	for i, v := range corpus.Chunks(1500*shards, 4, 0.3) {
		rows = append(rows, index.Row{ID: strconv.Itoa(i), Vector: v})
	}
	w.put(rows...)
	w.build()
	return corpus.Chunks(400, 1, 0.3)
}

// recall searches for the queries in one batch, and compares the hits with those of an exact search.
func (w *world) recall(queries [][]float32, request object) float64 {
	request["vectors"] = queries
	got, want := w.search(request), w.search(object{"vectors": queries, "exact": true})
	found := 0
	for i, result := range got.Results {
		found += len(slices.DeleteFunc(ids(result), func(id string) bool { return !slices.Contains(ids(want.Results[i]), id) }))
	}
	return float64(found) / float64(index.DefaultK*len(queries))
}

func (w *world) awaitAudits(n int) protocol.LiveRecall {
	w.Helper()
	var live protocol.LiveRecall
	must.Eventually(w, "the searches are audited", func() bool {
		live = w.status(nil).LiveRecall
		return live.Queries >= n
	})
	return live
}

func TestAuditsLowerTheEffortToTheTargetAndKeepItAcrossASwap(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	queries := w.withChunks(1)
	seen, unseen := queries[:250], queries[250:]
	p := w.start(Config{AuditShare: new(1.0)})
	fixed := object{"vectors": unseen, "beam": 12}
	before := w.search(fixed)
	w.equal(w.status(nil).LiveRecall, protocol.LiveRecall{})

	// A batch has one effort throughout, so these are all as calibrated.
	first := w.recall(seen, object{})
	live := w.awaitAudits(len(seen) * 4 / 5)
	if first < 0.98 || math.Abs(live.Recall-first) > 0.01 || math.Abs(p.metric("live_recall")-first) > 0.01 {
		t.Errorf("a new worker gave %.3f; status has %+v, and the metric %.3f", first, live, p.metric("live_recall"))
	}
	w.equal(w.search(fixed), before)

	w.put(row("one more", unseen[0]...))
	must.Get(w.awaitServed(w.build()))
	if settled := w.recall(unseen, object{}); settled < 0.93 || settled > 0.98 {
		t.Errorf("after the swap the recall is %.3f, want about 0.95", settled)
	}
}

func TestWorkersThatEachHoldAShardReportTheWholeRecall(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	queries := w.withChunks(2)
	for shard := range 2 {
		w.start(Config{Shards: []int{shard}, AuditShare: new(1.0)})
	}
	w.recall(queries[:200], object{})
	firstAudits := w.awaitAudits(160)
	settled := w.recall(queries[200:], object{})
	if live := w.awaitAudits(340); settled < 0.93 || math.Abs(live.Recall-(firstAudits.Recall+settled)/2) > 0.015 {
		t.Errorf("the recall was %.3f and then %.3f, and status has %+v", firstAudits.Recall, settled, live)
	}
}

func TestAReleasedSnapshotIsAudited(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	must.OK(t, os.CopyFS(w.dir, os.DirFS("../../collection/testdata/format1-variants/codes-cosine")))
	p := w.start(Config{AuditShare: new(1.0)})
	dim := must.Get(collection.Open(t.Context(), w.store, "test")).Catalog().Dim
	request := encode(object{"vectors": synth.New(dim, 1).Take(50)})
	must.Get(decode[object](w.nc.Request(protocol.Subject("test", protocol.OpSearch), request, must.Patience)))
	must.Eventually(t, "the searches are audited", func() bool { return p.metric("live_recall_queries") >= 25 })
	if recall := p.metric("live_recall"); recall < 0.9 {
		t.Errorf("the live recall is %.3f", recall)
	}
}

func TestOnlySearchesThatLeaveTheEffortOpenAreAudited(t *testing.T) {
	t.Parallel()
	w := newWorld(t).create(4, 1)
	w.fill(0, 50)
	version, vector := w.build(), w.vectors.Next()
	off := w.start(Config{AuditShare: new(0.0)})
	w.search(object{"vector": vector})
	w.equal(answer[object](w, protocol.OpStatus, nil)["live_recall"], object{"recall": nil, "queries": json.Number("0")})
	off.stop()

	w.start(Config{})
	for _, request := range []object{{"beam": 20}, {"exact": true}, {"snapshot": version}, {}} {
		request["vector"] = vector
		w.search(request)
	}
	w.equal(w.awaitAudits(1), protocol.LiveRecall{Recall: 1, Queries: 1})
	must.Say(t, Config{AuditShare: new(1.5)}.Check(), "from 0 to 1")
}
