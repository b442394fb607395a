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
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

var (
	modelSeeds = flag.Int("seeds", 3, "how many histories the model test runs")
	modelSteps = flag.Int("steps", 80, "steps in each of them")
)

const (
	modelPartitions = 3
	modelDim        = 4
	hotIDs          = 12 // most writes go to these, so that they collide
)

// history drives a collection through seeded steps, and works out what it must hold.
type history struct {
	*subject
	rng   *rand.Rand
	ids   int
	epoch time.Time

	stamps  [modelPartitions]int64
	winners map[string][4]int64 // each id's highest (stamp, partition, offset, row)
	sent    []delivery
	clock   int64 // milliseconds after epoch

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
			h := &history{
				subject: ownStack(t).create(t, schema, modelPartitions, shards),
				rng:     rand.New(rand.NewPCG(uint64(seed), 10)), ids: 60, epoch: time.Now().Add(-time.Minute),
				winners: map[string][4]int64{}, snapshots: map[int64]map[string]index.Row{},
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
		[]step{{"stop ingest", h.stopIngest}, {"restart ingest", h.restartIngest}, {"announce", h.announce}, {"restart all", h.restartAll}},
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
			table := shard.Table()
			for i := range table.Len() {
				r := table.Row(i)
				if r.Kind == index.Delete {
					continue
				}
				r.Vector = table.Vector(i, make([]float32, modelDim))
				if !slices.Equal(r.Vector, want[r.ID].Vector) || fieldsJSON(h.t, r.Fields) != fieldsJSON(h.t, want[r.ID].Fields) {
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
	return r
}

func (h *history) batch() []index.Row {
	rows := make([]index.Row, 1+h.rng.IntN(12))
	for i := range rows {
		rows[i] = h.write(h.rng.IntN([]int{hotIDs, hotIDs, h.ids}[h.rng.IntN(3)]))
		if h.rng.IntN(3) == 0 {
			rows[i] = deletion(rows[i].ID)
		}
	}
	return rows
}

// tick returns a timestamp from a clock that often stands still and sometimes runs back.
func (h *history) tick() int64 {
	h.clock += int64(h.rng.IntN(2))
	return h.clock - []int64{0, 0, 0, 1, 20}[h.rng.IntN(5)]
}

// deliver sends a message and applies the ordering rule of docs/internals/storage.md to the map.
func (h *history) deliver(d delivery) {
	at := h.epoch.Add(time.Duration(d.time) * time.Millisecond)
	for _, m := range h.byAnyRoad(d.rows) {
		h.apply(d.partition, h.sendKeyed(d.partition, at, m.key, m.value), at, m.rows)
	}
	h.sent = append(h.sent, d)
}

func (h *history) apply(partition int, offset int64, at time.Time, rows []index.Row) {
	h.stamps[partition] = max(h.stamps[partition], at.UnixMilli())
	for i, r := range rows {
		version, best := [4]int64{h.stamps[partition], int64(partition), offset, int64(i)}, h.winners[r.ID]
		if slices.Compare(version[:], best[:]) > 0 {
			h.winners[r.ID] = version
			h.expect(r)
			if r.Kind == index.Delete && h.listing != nil {
				delete(h.listing.throughout, r.ID)
			}
		}
	}
}

func (h *history) route(rows []index.Row) {
	var byPartition [modelPartitions][]index.Row
	for _, r := range rows {
		p := protocol.PartitionOf(r.ID, modelPartitions)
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
	h.route(rows)
}

func (h *history) routedWrite() { h.route(h.batch()) }

func (h *history) unroutedWrite() {
	h.deliver(delivery{h.rng.IntN(modelPartitions), h.tick(), h.batch()})
}

// duplicate sends an earlier message again, as a producer's retry does, at times to another partition.
func (h *history) duplicate() {
	if len(h.sent) > 0 {
		d := h.sent[len(h.sent)-1-h.rng.IntN(min(len(h.sent), 8))]
		d.partition = (d.partition + h.rng.IntN(4)/3) % modelPartitions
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
	if len(hits) != len(want) || slices.ContainsFunc(hits, func(hit client.Hit) bool { return want[hit.ID].ID == "" }) {
		h.t.Errorf("version %d alone has %d rows, which are not the %d that it was built from", version, len(hits), len(want))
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
	if rows := v.status().Rows; rows != len(h.live) {
		v.t.Fatalf("status has %d rows, want %d", rows, len(h.live))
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
