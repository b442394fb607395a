package e2e

import (
	"cmp"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/cli/dev"
	"github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

var (
	modelSeeds = flag.Int("seeds", 4, "how many histories the model test runs")
	modelSteps = flag.Int("steps", 94, "steps in each of them")
)

const (
	modelDim = 4
	hotIDs   = 12 // most writes go to these, so that they collide
)

// history drives a collection through seeded steps, and works out what it must hold.
type history struct {
	*subject
	rng   *rand.Rand
	ids   int
	epoch time.Time

	ledger
	sent  []delivery
	clock int64 // milliseconds after epoch

	ingestStopped bool
	snapshots     map[int64]map[string]index.Row // what each version holds
	builds        collectiontest.Builds
	listing       *listing
}

type delivery struct {
	partition int
	time      int64
	rows      []index.Row
}

func TestModel(t *testing.T) {
	t.Parallel()
	for seed := range *modelSeeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			// Every third history is large enough for a graph, and the others have several shards.
			schema, shards := index.Schema{Dim: modelDim, Metric: []index.Metric{index.L2, index.Dot, index.L1, index.L2}[seed%4]}, 1+seed%3
			partitions := []int{3, 1}[seed/2%2]
			h := &history{
				subject: ownStack(t).create(t, schema, partitions, shards),
				rng:     rand.New(rand.NewPCG(uint64(seed), 10)), ids: 60, epoch: time.Now().Add(-time.Minute),
				ledger: ledger{stamps: make([]int64, partitions), winners: map[string]winner{}}, snapshots: map[int64]map[string]index.Row{},
			}
			if shards == 1 {
				h.ids = graphRows
				h.fill()
			}
			h.run(*modelSteps)
			if shards == 1 && !t.Failed() {
				h.buildUntilMerged()
			}
		})
	}
}

func (h *history) run(steps int) {
	// Steps are dealt from a shuffled deck, so that even a short history has every kind.
	type step struct {
		name string
		do   func()
	}
	deck := slices.Concat(
		slices.Repeat([]step{{"routed write", h.routedWrite}, {"unrouted write", h.unroutedWrite}, {"check", h.check}}, 8),
		slices.Repeat([]step{{"duplicate", h.duplicate}, {"build", h.snapshot}}, 4),
		slices.Repeat([]step{{"rollback", h.rollback}, {"restart query", h.restartQuery}, {"delete by filter", h.deleteByFilter}, {"turn a page", h.turnPage}}, 2),
		slices.Repeat([]step{{"client's patch", h.patchByClient}, {"client's delete", h.deleteByID}, {"unchanged vector", h.leaveVectorOut}}, 2),
		[]step{{"stop ingest", h.stopIngest}, {"restart ingest", h.restartIngest}, {"announce", h.announce}, {"restart all", h.restartAll}, {"truncate", h.truncate}},
	)
	for i := range steps {
		if i%len(deck) == 0 {
			h.rng.Shuffle(len(deck), func(a, b int) { deck[a], deck[b] = deck[b], deck[a] })
		}
		next := deck[i%len(deck)]
		h.t.Logf("step %d: %s", i, next.name)
		next.do()
		if h.t.Failed() {
			return
		}
	}
	h.check()
	for h.listing != nil {
		h.turnPage()
	}
	h.checkExport(0, h.live)
	h.inEveryState(h.compare)
}

// buildUntilMerged makes sure that the history has had deltas and a merge of them.
func (h *history) buildUntilMerged() {
	for builds := 0; h.builds.Deltas == 0 || h.builds.Merges == 0; builds++ {
		if builds == 40 {
			h.t.Fatalf("%d deltas and %d merges", h.builds.Deltas, h.builds.Merges)
		}
		h.routedWrite()
		h.snapshot()
	}
	h.unroutedWrite()
	h.inEveryState(h.compare)
	h.checkExport(0, h.live)
}

// checkExport compares the rows that an export of a version reads from the store. Version 0 is the present.
func (h *history) checkExport(version int64, want map[string]index.Row) {
	h.t.Helper()
	want = maps.Clone(want)
	must.OK(h.t, h.stack.Admin().ReadRows(h.t.Context(), h.Name, version, func(_ index.Schema, shards []*index.Index) error {
		for _, shard := range shards {
			rows := shard.Table()
			for i := range rows.Len() {
				r := rows.Row(i)
				if r.Kind == index.Delete {
					continue
				}
				if !r.NoVector {
					r.Vector = rows.Vector(i, make([]float32, modelDim))
				}
				if want[r.ID].ID == "" || !slices.Equal(r.Vector, want[r.ID].Vector) || fieldsJSON(h.t, r.Fields) != fieldsJSON(h.t, want[r.ID].Fields) {
					return fmt.Errorf("an export of version %d has %+v, want %+v", version, r, want[r.ID])
				}
				delete(want, r.ID)
			}
		}
		return nil
	}))
	if len(want) > 0 {
		h.t.Fatalf("an export of version %d lacks %d rows", version, len(want))
	}
}

// vector has few distinct values, so ties are common and every distance is exact.
func (h *history) vector() []float32 {
	v := make([]float32, modelDim)
	for i := range v {
		v[i] = float32(h.rng.IntN(9) - 4)
	}
	return v
}

func (h *history) write(id int) index.Row {
	r := index.Row{ID: strconv.Itoa(id), Vector: h.vector()}
	if h.rng.IntN(4) > 0 {
		r.Fields = h.generator().Row(id)
		r.Fields["group"] = int64(h.rng.IntN(3))
	}
	if h.rng.IntN(8) == 0 || id < hotIDs && h.rng.IntN(4) == 0 {
		r.Vector, r.NoVector = nil, true
	}
	return r
}

// patch sets some fields and removes others, among them an object. One in three has a vector.
func (h *history) patch(id int) index.Row {
	r, values := index.Row{Kind: index.Patch, ID: strconv.Itoa(id), Fields: map[string]any{}}, h.write(id).Fields
	for _, name := range slices.Sorted(maps.Keys(values)) {
		if choice := h.rng.IntN(6); choice < 2 {
			r.Fields[name] = []any{values[name], nil}[choice]
		}
	}
	if len(r.Fields) == 0 && h.rng.IntN(2) == 0 {
		r.Fields["meta"] = nil
	}
	if h.rng.IntN(3) == 0 {
		r.Vector = h.vector()
	}
	return r
}

// anyID is at times one that no put has.
func (h *history) anyID() int {
	return h.rng.IntN([]int{hotIDs, hotIDs, h.ids + hotIDs}[h.rng.IntN(3)])
}

func (h *history) batch() []index.Row {
	rows := make([]index.Row, 1+h.rng.IntN(12))
	for i := range rows {
		switch id := h.anyID(); h.rng.IntN(10) {
		case 0, 1:
			rows[i] = deletion(strconv.Itoa(id))
		case 2: // just before the row's last change, or just after it
			rows[i] = index.Row{Kind: index.ConditionalDelete, ID: strconv.Itoa(id), Before: h.winners[strconv.Itoa(id)].changed + h.rng.Int64N(2)}
		case 3, 4, 5:
			rows[i] = h.patch(id)
		default:
			rows[i] = h.write(id % h.ids)
		}
	}
	return rows
}

// tick returns a timestamp from a clock that often stands still and sometimes runs back.
func (h *history) tick() int64 {
	h.clock += int64(h.rng.IntN(2))
	return h.clock - []int64{0, 0, 0, 1, 20}[h.rng.IntN(5)]
}

// deliver sends a message, and tells the model.
func (h *history) deliver(d delivery) {
	at := h.epoch.Add(time.Duration(d.time) * time.Millisecond)
	for _, m := range h.byAnyRoad(d.rows) {
		h.apply(d.partition, h.sendKeyed(d.partition, at, m.key, m.value), at, m.rows)
	}
	h.sent = append(h.sent, d)
}

func (h *history) route(rows []index.Row) {
	byPartition := make([][]index.Row, h.Partitions)
	for _, r := range rows {
		p := protocol.PartitionOf(r.ID, h.Partitions)
		byPartition[p] = append(byPartition[p], r)
	}
	for p, rows := range byPartition {
		if len(rows) > 0 {
			h.deliver(delivery{p, h.tick(), rows})
		}
	}
}

func (h *history) fill() {
	rows := make([]index.Row, h.ids)
	for id := range rows {
		rows[id] = h.write(id)
	}
	for some := range slices.Chunk(rows, 500) {
		h.route(some)
	}
}

func (h *history) routedWrite() { h.route(h.batch()) }

func (h *history) unroutedWrite() {
	h.deliver(delivery{h.rng.IntN(h.Partitions), h.tick(), h.batch()})
}

// truncate empties the table amid writes with much the same timestamp, and then fills it again.
func (h *history) truncate() {
	h.unroutedWrite()
	h.sendEvent(h.rng.IntN(h.Partitions), `{"before": null, "after": null, "op": "t"}`, index.Row{Kind: index.Truncate})
	h.unroutedWrite()
	[]func(){func() {}, h.check, h.snapshot}[h.rng.IntN(3)]()
	h.clock += 100 // further than it runs back
	h.fill()
}

// leaveVectorOut sends an update as Debezium does when a large vector has not changed.
func (h *history) leaveVectorOut() {
	r := h.write(h.anyID())
	if old := h.live[r.ID]; old.Vector != nil && !h.unordered[r.ID] { // or else status would rightly have doubts
		after := object(r)
		after["embedding"], r.Vector, r.NoVector = "__debezium_unavailable_value", old.Vector, false
		h.sendEvent(h.winners[r.ID].partition(), fmt.Sprintf(`{"before": null, "after": %s, "op": "u"}`, table.AppendJSON(nil, after)), r)
	}
}

func (h *history) sendEvent(partition int, event string, outcome index.Row) {
	at := h.epoch.Add(time.Duration(h.tick()) * time.Millisecond)
	h.apply(partition, h.send(partition, at, []byte(event)), at, []index.Row{outcome})
}

// duplicate sends an earlier message again, as a producer's retry does, at times to another partition.
func (h *history) duplicate() {
	if len(h.sent) > 0 {
		d := h.sent[len(h.sent)-1-h.rng.IntN(min(len(h.sent), 8))]
		d.partition = (d.partition + h.rng.IntN(4)/3) % h.Partitions
		h.deliver(d)
	}
}

// announce repeats old news of segments, which must not make a worker apply them again.
func (h *history) announce() {
	for partition, next := range h.written.Offsets {
		protocol.AnnounceSegment(h.stack.nats, h.Name, protocol.Segment{Partition: partition, Next: min(next, 1)})
	}
	h.check()
}

func (h *history) snapshot() {
	h.resumeIngest()
	h.builds.Observe(h.open().Catalog())
	h.build()
	h.builds.Observe(h.open().Catalog())
	if version := h.warm().status().Snapshot; version > 0 {
		h.snapshots[version] = maps.Clone(h.live)
	}
	h.check()
}

// rollback serves a retained version, which must lose no write and still hold what it was built from.
func (h *history) rollback() {
	versions := h.open().Catalog().Versions
	if len(versions) == 0 {
		return
	}
	version := versions[h.rng.IntN(len(versions))].Number
	_, err := h.stack.Admin().Rollback(h.t.Context(), h.Name, version, true, nil)
	must.OK(h.t, err)
	h.check()

	reply, err := h.stack.client.Search(h.t.Context(), h.Name, client.Query{Vector: h.vector(), K: index.MaxK, Exact: true, Snapshot: version})
	must.OK(h.t, err)
	hits, want := reply.Results[0].Hits, h.snapshots[version]
	if n := len(withVectors(maps.Values(want))); len(hits) != n || slices.ContainsFunc(hits, func(hit client.Hit) bool { return want[hit.ID].Vector == nil }) {
		h.t.Errorf("version %d alone has %d vectors, which are not the %d that it was built from", version, len(hits), n)
	}
	if n := must.Get(h.stack.client.Count(h.t.Context(), h.Name, client.Selection{Snapshot: version})).Count; n != len(want) {
		h.t.Errorf("version %d alone has %d rows, and was built from %d", version, n, len(want))
	}
	h.checkExport(version, want)
}

// stopIngest lets writes pile up in Kafka, to be read later in another order and other segments.
func (h *history) stopIngest() {
	h.stack.Stop(dev.Ingest)
	h.ingestStopped = true
	for range 4 {
		h.unroutedWrite()
	}
}

func (h *history) resumeIngest() {
	if h.ingestStopped {
		h.restartIngest()
	}
}

func (h *history) restartIngest() {
	must.OK(h.t, h.stack.Restart(h.t.Context(), dev.Ingest))
	h.ingestStopped = false
}

func (h *history) restartQuery() { must.OK(h.t, h.stack.Restart(h.t.Context(), dev.Query)) }

func (h *history) restartAll() {
	h.stack.reopen(h.t)
	h.ingestStopped = false
}

func (h *history) check() {
	h.resumeIngest()
	h.compare(h.warm())
}

func (h *history) compare(v *view) {
	v.t.Helper()
	// With several partitions, a patch that was too late for one reader may have come in time for another.
	if n := int(v.wantCounts().UnappliedPatches); n > h.patches || h.Partitions == 1 && n != h.unapplied {
		v.t.Errorf("status has %d unapplied patches, and the model %d of %d", n, h.unapplied, h.patches)
	}
	ids := slices.SortedFunc(maps.Keys(h.winners), func(a, b string) int { return cmp.Or(len(a)-len(b), cmp.Compare(a, b)) })
	v.wantRows(append(ids, "never written")...)
	queries := [][]float32{h.vector(), h.vector()}
	v.wantScan(client.Query{Vectors: queries[:1], K: h.ids, Exact: true})
	v.wantScan(client.Query{Vectors: queries, K: 5, Exact: true})
	v.search(client.Query{Vectors: queries, K: 20})
	v.where(`{"group": {"$ne": 1}}`, func(r index.Row) bool { return r.Fields["group"] != int64(1) }).
		wantScan(client.Query{Vectors: queries, K: 20, Exact: true})
	h.compareOperations(v)
}
