package collection_test

import (
	"maps"
	"math/rand/v2"
	"os"
	"reflect"
	"slices"
	"strconv"
	"testing"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/oracle"
)

// Every release must read this store, so it is never rewritten.
const format1Dir = "testdata/format1"

// fixtureMessage is a message of a fixture's log.
type fixtureMessage struct {
	partition int
	stamp     int64
	rows      []index.Row
}

func fixtureVector(source *rand.PCG, scale float32) []float32 {
	v := make([]float32, ct.Dim)
	for i := range v {
		v[i] = float32(source.Uint64()%1000) * scale // PCG's raw output is the same in every Go release
	}
	return v
}

func fixturePuts(source *rand.PCG, from, to int, scale float32) (rows []index.Row) {
	for id := from; id < to; id++ {
		rows = append(rows, index.Row{ID: strconv.Itoa(id), Vector: fixtureVector(source, scale), Fields: map[string]any{
			"colour": []string{"red", "green", "blue"}[id%3], "size": int64(id % 50),
		}})
	}
	return rows
}

func deletes(from, to int) (rows []index.Row) {
	for id := from; id < to; id++ {
		rows = append(rows, ct.Delete(id))
	}
	return rows
}

// format1Log returns the store's messages. The first two are in its snapshot.
func format1Log() []fixtureMessage {
	source := rand.NewPCG(1, 1)
	puts := func(from, to int, scale float32) []index.Row { return fixturePuts(source, from, to, scale) }
	return []fixtureMessage{
		{0, 1000, puts(0, 2600, 0.1)},
		{1, 3000, deletes(0, 100)},
		{0, 2000, puts(90, 110, 0.1)},                                    // older than the deletes
		{1, 4000, append(puts(2550, 2650, 0.125), deletes(200, 220)...)}, // these fit float16
		{0, 5000, []index.Row{ // and these a byte
			{ID: "uint8", Vector: []float32{200, 0, 1, 2}}, {ID: "int8", Vector: []float32{-3, 0, 1, 2}},
		}},
	}
}

// openFixture returns a copy of a store, with what its log should have left in it.
func openFixture(t *testing.T, dir string, log []fixtureMessage) *ct.World {
	w := ct.Copy(t, dir)
	expectLog(w, log)
	return w
}

func expectLog(w *ct.World, log []fixtureMessage) {
	clear(w.Want)
	offsets := map[int]int64{}
	for _, m := range log {
		w.Expect(index.Version{Stamp: m.stamp, Partition: int32(m.partition), Offset: offsets[m.partition]}, m.rows)
		offsets[m.partition]++
	}
}

func saveFixture(w *ct.World, target string) {
	for _, dir := range []string{"/catalogs", "/data"} {
		must.OK(w.T, os.CopyFS(target+dir, os.DirFS(w.Dir+dir)))
	}
}

func TestFormat1Fixture(t *testing.T) {
	w := openFixture(t, format1Dir, format1Log())
	checkFixture(w, 1)
	writeAndBuild(w)
}

// writeAndBuild checks that a released store takes writes, a build and a clean-up, and is whole after each.
func writeAndBuild(w *ct.World) {
	vector := slices.Repeat([]float32{1}, w.Catalog().Dim)
	for i, step := range []func(){func() {}, func() { publish(w) }, func() { purge(w) }} {
		step()
		w.Append(0, 30000, index.Row{ID: "new " + strconv.Itoa(i), Vector: vector}, ct.Delete(40+i),
			index.Row{ID: "bare " + strconv.Itoa(i), NoVector: true},
			index.Row{ID: storedRow(w), Kind: index.Patch, Fields: map[string]any{"patched": int64(i)}})
		w.Check()
		if w.Format() != ct.NewestFormat {
			w.T.Fatalf("the store has format %d", w.Format())
		}
	}
}

// storedRow returns the id of a live row that is among the first of partition 0.
func storedRow(w *ct.World) string {
	ids := slices.Sorted(maps.Keys(w.Want))
	return ids[slices.IndexFunc(ids, func(id string) bool {
		r := w.Want[id]
		return r.Kind == index.Put && r.Version.Partition == 0 && r.Version.Offset == 0
	})]
}

// checkFixture verifies and searches a store of two shards.
func checkFixture(w *ct.World, format int) {
	t := w.T
	if w.Format() != format {
		t.Fatalf("the store has format %d", w.Format())
	}
	w.Check()

	shards := []*collection.Shard{load(w, w.Collection, 0), load(w, w.Collection, 1)}
	for _, s := range shards {
		if s.Refused != nil || s.Part.Model == 0 || len(s.Part.Info.Calibration) == 0 || s.Part.Info.Deletes == 0 || s.Writes() == 0 {
			t.Fatalf("shard %d lacks a graph, deletes or a tail: %+v", s.Number, s)
		}
	}
	red, err := index.ParseFilter([]byte(`{"colour": "red", "size": {"$lt": 25}}`))
	must.OK(t, err)
	source := rand.NewPCG(2, 2)
	for name, q := range map[string]index.Query{"exact": {Exact: true}, "walk": {Beam: 32}, "filter": {Filter: red, Exact: true}} {
		var rows []index.Row
		for _, r := range w.Want {
			if r.Vector != nil && (q.Filter == nil || r.Fields["colour"] == "red" && r.Fields["size"].(int64) < 25) {
				rows = append(rows, r)
			}
		}
		const queries = 20
		found := 0
		for range queries {
			query := fixtureVector(source, 0.1)
			var hits []index.Hit
			for _, s := range shards {
				q.Fields = []string{"*"}
				some, err := s.Index.Search(t.Context(), query, q)
				must.OK(t, err)
				hits = append(hits, some...)
			}
			slices.SortFunc(hits, index.CompareHits)
			for _, want := range oracle.Nearest(index.L2, rows, query, index.DefaultK) {
				if slices.ContainsFunc(hits[:index.DefaultK], func(h index.Hit) bool {
					return h.ID == want.ID && reflect.DeepEqual(h.Fields, w.Want[h.ID].Fields)
				}) {
					found++
				}
			}
		}
		if all := queries * index.DefaultK; found < all*95/100 || q.Exact && found != all {
			t.Errorf("%s search found %d of %d", name, found, all)
		}
	}
}

func TestVerifyReadsModels(t *testing.T) {
	w := ct.Copy(t, format1Dir)
	models := w.Files(".model")
	ct.Damage(t, models[0])
	must.OK(t, os.Remove(models[1]))
	report := w.Verify(w.Cache)
	if len(report.Problems) != 2 || report.Parts != 2 || report.Segments != len(format1Log()) {
		t.Errorf("report: %+v", report)
	}
}
