package collection_test

import (
	"flag"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"github.com/cairn-search/cairn/index"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// Every release must read this store, so it is never rewritten, and nothing may change what format3Log makes.
const format3Dir = "testdata/format3"

var writeFixture = flag.String("write-fixture", "", "write the newest fixture's log to this new `directory`, in the current format")

// format3Log has the kinds of write that format 3 brought: in a whole file, in two deltas, and in the log after them.
func format3Log() []fixtureMessage {
	const rows = 2400
	source := rand.NewPCG(4, 4)
	puts := func(from, n int) []index.Row { return fixturePuts(source, from, from+n, 0.1) }
	each := func(from int, r index.Row) (rows []index.Row) {
		for id := from; id < from+6; id++ {
			r.ID = strconv.Itoa(id)
			rows = append(rows, r)
		}
		return rows
	}
	var log []fixtureMessage
	for i := range 4 {
		var writes []index.Row
		if i == 0 {
			writes = slices.Concat(puts(2*rows, 10), []index.Row{{Kind: index.Truncate}}, puts(0, rows))
		}
		log = append(log, fixtureMessage{0, int64(1000 * (i + 1)), slices.Concat(writes,
			each(100+10*i, index.Row{NoVector: true, Fields: map[string]any{"colour": "red", "size": int64(i)}}),
			each(93+10*i, index.Row{Kind: index.Patch, Vector: fixtureVector(source, 0.1)}), // some had none
			each(200+3*i, index.Row{Kind: index.Patch, Fields: map[string]any{"colour": nil, "round": int64(i)}}),
			each(300+10*i, index.Row{Kind: index.ConditionalDelete, Before: int64(i)}),
			each(400+10*i, index.Row{Kind: index.Delete, Doubts: index.Withheld}),
			each(400+10*i, index.Row{Kind: index.Patch, Fields: map[string]any{"late": true}}),
		)})
	}
	return log
}

func TestFormat3Fixture(t *testing.T) {
	dir, log := format3Dir, format3Log()
	if *writeFixture != "" {
		w := ct.New(t, 1, 2)
		for i, m := range log {
			w.Append(m.partition, m.stamp, m.rows...)
			if i < len(log)-1 {
				publish(w)
			}
		}
		purge(w)
		dir = *writeFixture
		saveFixture(w, dir)
	}
	w := openFixture(t, dir, log)
	checkFixture(w, 3)
	var doubts index.DoubtCounts
	var bare, unapplied int
	for shard := range 2 {
		s := load(w, w.Collection, shard)
		stats := s.Index.Stats()
		doubts.Add(stats.Doubts)
		bare, unapplied = bare+stats.RowsWithoutVector, unapplied+int(stats.UnappliedPatches)
		if files := s.Part.Files(); len(files) != 3 {
			t.Errorf("shard %d has the files %v", shard, files)
		}
		must.OK(t, s.Index.CheckFiles())
	}
	if withheld := doubts.Of(index.Withheld).IDs; withheld != 24 || unapplied != 24 || bare != 15 {
		t.Errorf("%d rows are withheld and %d lack a vector, and %d patches were not applied", withheld, bare, unapplied)
	}
	writeAndBuild(w)
}
