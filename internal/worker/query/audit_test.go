package query

import (
	"encoding/json"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// withChunks stores and builds the chunks of documents, and returns means of them to ask for.
func (w *world) withChunks(shards int) [][]float32 {
	const dim = 32
	vectors := synth.NewCorpus(dim, 1).Chunks(1500*shards, 4, 0.3)
	w.create(dim, shards)
	var rows []index.Row
	for i, v := range vectors {
		rows = append(rows, index.Row{ID: strconv.Itoa(i), Vector: v})
	}
	w.put(rows...)
	w.build()
	return synth.Blends(vectors, 1300, 3, 1)
}

// recall searches for the queries in one batch, and compares the hits with those of an exact search.
func (w *world) recall(queries [][]float32, request object) float64 {
	request["vectors"], request["exact"] = queries, false
	got := w.search(request)
	request["exact"] = true
	want := w.search(request)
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

func TestAuditsRaiseAMissetKindAndKeepThatAcrossASwap(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	queries := w.withChunks(1)
	seen, unseen := queries[:1000], queries[1000:]
	rare := object{"recall": 0.99}
	p := w.start(Config{AuditShare: new(1.0), misset: func(q *index.Query) float64 {
		if q.Recall == 0.99 {
			return -4
		}
		return 0
	}})
	common := w.search(object{"vectors": unseen})
	if got := w.recall(seen, rare); got > 0.965 {
		t.Fatalf("the misset kind gets %.3f, which leaves audits nothing to find", got)
	}
	must.Eventually(t, "the misset kind meets its target", func() bool { return w.recall(seen, rare) >= 0.975 })
	status := w.status(nil)
	if len(status.Raised) == 0 || status.WorstRecall == nil || p.metric("raised_kinds") == 0 {
		t.Fatalf("status has %+v", status.Audits)
	}
	for _, raised := range status.Raised {
		if !strings.HasPrefix(raised.Kind, "k 4 to 30, target near 0.99") || raised.Reach <= 1 {
			t.Errorf("%+v was raised", raised)
		}
	}
	w.equal(w.search(object{"vectors": unseen}), common)

	w.put(row("one more", w.vectors.Next()...))
	must.Get(w.awaitServed(w.build()))
	if got := w.recall(seen, rare); got < 0.97 {
		t.Errorf("after the swap the misset kind gets %.3f", got)
	}
}

func TestWorkersThatEachHoldAShardReportTheWholeRecall(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	queries := w.withChunks(2)
	for shard := range 2 {
		w.start(Config{Shards: []int{shard}, AuditShare: new(1.0), misset: func(*index.Query) float64 { return -0.5 }})
	}
	got := w.recall(queries[:250], object{})
	if live := w.awaitAudits(240); got == 1 || math.Abs(live.Recall-got) > 0.01 {
		t.Errorf("the recall was %.3f, and status has %+v", got, live)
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
	first := w.search(object{"vector": vector, "k": 1}).Results[0].Hits[0]
	w.search(object{"like": []string{first.ID}})
	w.search(object{"vector": vector, "group_by": "n"})
	w.search(object{"vector": vector, "page_after": first})
	w.equal(w.awaitAudits(5), protocol.LiveRecall{Recall: 1, Queries: 5})
	must.Say(t, Config{AuditShare: new(1.5)}.Check(), "from 0 to 1")
}
