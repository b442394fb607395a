package index_test

import (
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// Writes arrive late, twice and out of order, between builds. The index must equal a map in which the
// highest version wins.
func TestIndexMatchesAPlainMap(t *testing.T) {
	t.Parallel()
	schema, source, rng := index.Schema{Dim: 4}, synth.New(4, 1), rand.New(rand.NewPCG(7, 7))
	x, model := must.Get(index.New(schema, nil)), map[string]index.Row{}
	var history []index.Row
	var encoder *index.Model
	for round := range 12 {
		var batch []index.Row
		for range rng.IntN(2500) {
			n := rng.IntN(2000)
			r := index.Row{ID: strconv.Itoa(n) + strings.Repeat("é", n%5), Kind: kindOf(rng.IntN(5) == 0),
				Version: index.Version{Stamp: int64(round + rng.IntN(4)), Partition: rng.Int32N(3), Offset: int64(len(history))}}
			if r.Kind == index.Put {
				r.Vector, r.Fields = source.Next(), map[string]any{"round": int64(round)}
			}
			history = append(history, r)
			if rng.IntN(5) == 0 {
				r = history[rng.IntN(len(history))]
			}
			if old, ok := model[r.ID]; !ok || r.Version.Compare(old.Version) > 0 {
				model[r.ID] = r
			}
			if encoder != nil && r.Kind == index.Put {
				r.Key = encoder.Encode(r.Vector)
			}
			batch = append(batch, r)
		}
		before := x.Table()
		want := tableRows(schema.Dim, before)
		var searching sync.WaitGroup
		searching.Go(func() {
			for range 20 {
				must.Get(x.Search(t.Context(), []float32{0, 0, 0, 0}, index.Query{Fields: []string{"round"}}))
			}
		})
		if err := x.Apply(batch); err != nil {
			t.Fatal(err)
		}
		searching.Wait()
		if !reflect.DeepEqual(tableRows(schema.Dim, before), want) {
			t.Fatal("a later write changed a table")
		}
		if round%4 == 3 {
			s := must.Get(index.Load(snapshotBytes(t, schema, x.Table())))
			x = must.Get(index.New(schema, s))
			if encoder == nil { // later builds then meet keys from an older model
				encoder = must.Get(index.LoadModel(must.Get(s.Model().MarshalBinary())))
			}
		}
		if !reflect.DeepEqual(tableRows(schema.Dim, x.Table()), model) {
			t.Fatalf("round %d: the table differs from the map", round)
		}
		live := slices.DeleteFunc(slices.Collect(maps.Values(model)), func(r index.Row) bool { return r.Kind == index.Delete })
		for id, want := range model {
			got, ok, _ := x.Lookup(id)
			if got.Doubts = 0; ok != (want.Kind == index.Put) || ok && !reflect.DeepEqual(got, want) {
				t.Fatalf("round %d: Get(%q) = %v, %v; want %v", round, id, got, ok, want)
			}
		}
		if x.Stats().Rows != len(live) || recall(t, x, index.L2, live, source.Take(3), index.Query{K: 20, Exact: true}) < 1 ||
			recall(t, x, index.L2, live, source.Take(20), index.Query{K: 10}) < 0.9 {
			t.Fatalf("round %d: search or count differs from the map", round)
		}
	}
}

// tableRows leaves out the doubts, which ids that are written in several partitions get.
func tableRows(dim int, table index.Table) map[string]index.Row {
	out := map[string]index.Row{}
	for i := range table.Len() {
		r := table.Row(i)
		if r.Kind == index.Put {
			r.Vector = table.Vector(i, make([]float32, dim))
		}
		r.Doubts = 0
		out[r.ID] = r
	}
	return out
}

func TestTailWidensItsOriginalsWithoutChangingThem(t *testing.T) {
	x := must.Get(index.New(index.Schema{Dim: 2}, nil))
	rows := numbered([][]float32{{1, 127}, {-5, 0}, {200, 3}, {0.5, 2}, {0.1, 1e10}})
	for n := range rows {
		if err := x.Apply(rows[n : n+1]); err != nil {
			t.Fatal(err)
		}
		for _, want := range rows[:n+1] {
			if got, _, _ := x.Lookup(want.ID); !slices.Equal(got.Vector, want.Vector) {
				t.Fatalf("after %d rows: got %v, want %v", n+1, got.Vector, want.Vector)
			}
		}
		if recall(t, x, index.L2, rows[:n+1], [][]float32{{2, 9}, {0.3, -1}}, index.Query{K: 2}) < 1 {
			t.Fatalf("after %d rows: wrong hits", n+1)
		}
	}
}

func TestBadRowStopsTheWholeApply(t *testing.T) {
	x := must.Get(index.New(index.Schema{Dim: 1}, nil))
	for want, bad := range map[string]index.Row{
		"id is empty":     {Vector: []float32{1}},
		"limit is 512":    {ID: strings.Repeat("x", 513), Kind: index.Delete},
		"not UTF-8":       {ID: "\xff", Kind: index.Delete},
		"limit is 524288": {ID: "b", Vector: []float32{1}, Fields: map[string]any{"text": strings.Repeat("x", index.MaxFieldBytes)}},
	} {
		err := x.Apply([]index.Row{{ID: "a", Vector: []float32{1}}, bad})
		if err == nil || !strings.Contains(err.Error(), want) || x.Stats() != (index.Stats{}) {
			t.Errorf("got %v and %+v, want %q and no rows", err, x.Stats(), want)
		}
	}
}

// Under such a model the tail stores a row once, until one comes that is not bytes.
func TestTailOfBytesStopsSharingItsCodes(t *testing.T) {
	vectors := synth.New(32, 1).Take(2600)
	for _, v := range vectors[:2300] {
		for d, x := range v {
			v[d] = float32(uint8(x*24 + 128))
		}
	}
	for _, v := range vectors[2300:] {
		for d, x := range v {
			v[d] = x*24 + 128
		}
	}
	rows := numbered(vectors)
	x, info := indexOf(t, index.Schema{Dim: 32}, rows[:2300], 1500)
	must.OK(t, x.Apply(rows[2300:]))
	if got := recall(t, x, index.L2, rows, vectors[2280:2320], index.Query{K: 5}); got < 0.93 || !strings.Contains(info.Encoding, "uint8") {
		t.Errorf("recall %.3f with %s", got, info.Encoding)
	}
}

func kindOf(deleted bool) index.Kind {
	if deleted {
		return index.Delete
	}
	return index.Put
}
