package collection_test

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// Every release must read this store, so it is never rewritten, and nothing may change what format2Log makes.
const format2Dir = "testdata/format2"

// Version n of the store has the log's first n messages.
const (
	longestVersion = 9  // a whole file and eight deltas
	mergedVersion  = 10 // that file, and the deltas merged
	servingVersion = 11 // one more delta, and the store is rolled back to it
	newestVersion  = 12
)

func format2Log() []fixtureMessage {
	const rows = 2300
	source := rand.NewPCG(3, 3)
	puts := func(from, n int) []index.Row { return fixturePuts(source, from, from+n, 0.1) }
	first := puts(0, rows)
	log := []fixtureMessage{{0, 1000, slices.Concat(first, deletes(0, 20))}}
	last := first
	for i := 1; i < newestVersion; i++ {
		added, twins := puts(rows+20*i, 10), puts(rows+20*i+10, 10)
		for j := range twins { // of rows in the whole file, and in the file before
			twins[j].Vector = [][]index.Row{first[100+10*i:], last}[j%2][j].Vector
		}
		log = append(log, fixtureMessage{i % 2, int64(1000 * (i + 1)), slices.Concat(
			added, twins,
			puts(500+10*i, 10),                      // replaced
			puts(i, 1),                              // back after a delete
			deletes(100+10*i, 104+10*i),             // some leave a twin behind
			deletes(rows+20*(i-1), rows+20*(i-1)+4), // from the delta before
		)})
		last = added
	}
	return append(log,
		fixtureMessage{2, 1500, puts(110, 40)},                                        // older than the deletes among them
		fixtureMessage{0, 20000, slices.Concat(puts(1000, 100), deletes(1200, 1210))}, // long enough to be read in ranges
	)
}

func TestFormat2Fixture(t *testing.T) {
	log := format2Log()
	w := openFixture(t, format2Dir, log)
	cat := w.Catalog()
	if cat.Serving != servingVersion || cat.RolledBack.IsZero() || len(cat.Retired) == 0 || cat.Trimmed.Total().Offset == 0 {
		t.Fatalf("the store lacks a rollback or a clean-up: %+v", cat)
	}
	checkFixture(w, 2)

	for version, files := range map[int64]int{longestVersion: 9, mergedVersion: 2, servingVersion: 3, newestVersion: 4} {
		expectLog(w, log[:version])
		for shard := range cat.Shards {
			s, err := w.OpenShard(t.Context(), w.Cache, version, shard)
			must.OK(t, err)
			if got := s.Part.Files(); len(got) != files || got[0] != cat.ServingPart(shard).Earlier[0] {
				t.Errorf("version %d of shard %d has the files %v, want %d with a shared first", version, shard, got, files)
			}
			w.CheckShard(s)
			must.OK(t, s.Close())
		}
	}

	expectLog(w, log)
	writeAndBuild(w)
}
