package build

import (
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/oracle"
)

const partitions = 3

// source makes writes of every kind, one after another, and keeps what they leave in a map.
type source struct {
	*rand.Rand
	vectors   *synth.Source
	want      map[string]index.Row
	logs      [partitions][]index.Row
	stamp     int64
	unapplied int64
}

func (s *source) someFields(values ...any) map[string]any {
	f := map[string]any{"n": s.Int64N(4)}
	for _, name := range []string{"a", "b"} {
		if s.IntN(2) == 0 {
			f[name] = append(values, "x", 1.5, []string{"y"})[s.IntN(len(values)+3)]
		}
	}
	return f
}

// random returns a write to an id. A source only leaves values out of an update if the row has them.
func (s *source) random(id string, partition int) index.Row {
	r, old := index.Row{ID: id}, s.want[id]
	switch s.IntN(12) {
	case 0:
		r.Kind = index.Delete
	case 1, 2:
		r.Kind, r.Before = index.ConditionalDelete, min(max(old.Version.Offset, old.Patched.Offset)+s.Int64N(2), int64(len(s.logs[partition])))
	case 3, 4, 5:
		r.Kind, r.Fields = index.Patch, s.someFields(nil)
	case 6:
		r.Kind, r.Vector = index.Patch, s.vectors.Next()
	case 7:
		r.NoVector, r.Fields = true, s.someFields()
	case 8:
		if old.Vector != nil {
			r.Kind, r.Fields = index.Update, s.someFields()
			if old.Fields["a"] != nil {
				r.Fields["a"] = index.Unchanged
			}
			break
		}
		fallthrough
	default:
		r.Vector, r.Fields = s.vectors.Next(), s.someFields()
	}
	return r
}

func (s *source) write(partition int, r index.Row) {
	s.stamp++
	r.Version = index.Version{Stamp: s.stamp, Partition: int32(partition), Offset: int64(len(s.logs[partition]))}
	s.logs[partition] = append(s.logs[partition], r)
	old, known := s.want[r.ID]
	live := known && old.Kind == index.Put
	switch r.Kind {
	case index.Put, index.Delete:
		s.want[r.ID] = r
	case index.Truncate:
		clear(s.want)
	case index.ConditionalDelete:
		if live && max(old.Version.Offset, old.Patched.Offset) < r.Before {
			s.want[r.ID] = index.Row{Kind: index.Delete, ID: r.ID, Version: old.Version, Patched: r.Version}
		}
	case index.Update:
		r.Kind, r.Vector, r.Fields = index.Put, old.Vector, maps.Clone(r.Fields)
		if old.Fields["a"] != nil {
			r.Fields["a"] = old.Fields["a"]
		}
		s.want[r.ID] = r
	case index.Patch:
		if !live {
			s.unapplied++
			return
		}
		old.Patched, old.Fields = r.Version, maps.Clone(old.Fields)
		maps.Copy(old.Fields, r.Fields)
		maps.DeleteFunc(old.Fields, func(_ string, v any) bool { return v == nil })
		if r.Vector != nil {
			old.Vector, old.NoVector = r.Vector, false
		}
		s.want[r.ID] = old
	}
}

// deliver applies the logs from some offsets on, in pieces and in any interleaving, and some pieces twice.
func deliver(t *testing.T, rng *rand.Rand, x *index.Index, logs [partitions][]index.Row, from [partitions]int) (to [partitions]int) {
	for to = from; ; {
		var behind []int
		for p := range logs {
			if to[p] < len(logs[p]) {
				behind = append(behind, p)
			}
		}
		if behind == nil {
			return to
		}
		p := behind[rng.IntN(len(behind))]
		end := min(to[p]+1+rng.IntN(200), len(logs[p]))
		must.OK(t, x.Apply(logs[p][to[p]:end]))
		if to[p] = end; rng.IntN(4) == 0 {
			must.OK(t, x.Apply(logs[p][from[p]+rng.IntN(end-from[p]):end]))
		}
	}
}

func TestEveryKindOfWriteMatchesAPlainMapThroughBuilds(t *testing.T) {
	for name, ids := range map[string]int{"scanned": 40, "walked": 2600} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const dim, truncatedIn = 8, 16
			s := &source{Rand: rand.New(rand.NewPCG(3, uint64(ids))), vectors: synth.New(dim, 1), want: map[string]index.Row{}}
			c := &chain{T: t, schema: index.Schema{Dim: dim}, want: s.want}
			c.x = must.Get(index.New(c.schema, nil))
			var read [partitions]int
			deltas, borrowed := 0, 0
			for round := range 20 {
				if round == truncatedIn {
					s.write(1, index.Row{Kind: index.Truncate})
				}
				for id := 0; id < ids && round%truncatedIn == 0; id++ {
					s.write(id%partitions, index.Row{ID: strconv.Itoa(id), Vector: s.vectors.Next(), Fields: s.someFields()})
				}
				for range []int{300, 1, 60}[round%3] {
					id := s.IntN(ids) / (1 + 40*s.IntN(2)) // some are written often
					s.write(id%partitions, s.random(strconv.Itoa(id), id%partitions))
				}
				read = deliver(t, s.Rand, c.x, s.logs, read)
				c.checkRows()
				c.checkReads(s.vectors.Next())
				deltas += min(c.build(Options{}), 1)
				borrowed += c.data().Files[len(c.files)-1].Borrowed
				c.check()
				c.checkReads(s.vectors.Next())
				if stats := c.x.Stats(); stats.Doubts != (index.DoubtCounts{}) || round < truncatedIn && stats.UnappliedPatches != s.unapplied {
					t.Fatalf("round %d: %+v, want no doubts and %d unapplied patches", round, stats, s.unapplied)
				}
			}
			if name == "walked" && (deltas < maxDeltas || borrowed == 0) {
				t.Errorf("there were %d deltas, with %d rows that kept their vector", deltas, borrowed)
			}
		})
	}
}

// checkReads makes sure that counts and listings find the rows without a vector, and that searches find only the others.
func (c *chain) checkReads(query []float32) {
	c.Helper()
	filter := must.Get(index.ParseFilter([]byte(`{"n": 1}`)))
	var passing []string
	var searchable, passingSearchable []index.Row
	bare := 0
	for id, r := range c.want {
		if r.Fields["n"] == int64(1) {
			passing = append(passing, id)
		}
		if r.NoVector {
			bare++
		} else if r.Kind == index.Put {
			if searchable = append(searchable, r); r.Fields["n"] == int64(1) {
				passingSearchable = append(passingSearchable, r)
			}
		}
	}
	slices.SortFunc(passing, index.CompareListed)
	var listed []string
	for row, err := range (index.Shards{c.x}).List(c.Context(), index.Listing{Filter: filter, Limit: len(c.want) + 1, Fields: []string{"*"}, ReturnVectors: true}) {
		must.OK(c, err)
		if want := c.want[row.ID]; !reflect.DeepEqual(row.Fields, want.Fields) || !slices.Equal(row.Vector, want.Vector) || row.Partition != want.Version.Partition {
			c.Fatalf("listed %+v, want %+v", row, want)
		}
		listed = append(listed, row.ID)
	}
	count := must.Get(index.Shards{c.x}.Count(c.Context(), filter))
	if !slices.Equal(listed, passing) || count != len(passing) || c.x.Stats().RowsWithoutVector != bare {
		c.Fatalf("listed %d rows and counted %d, want %d; %+v, want %d without a vector", len(listed), count, len(passing), c.x.Stats(), bare)
	}
	for filter, rows := range map[*index.Filter][]index.Row{nil: searchable, filter: passingSearchable} {
		want := oracle.Nearest(index.L2, rows, query, 20)
		for _, q := range []index.Query{{Exact: true}, {Beam: 400}} {
			q.K, q.Filter, q.Fields, q.ReturnVectors = 20, filter, []string{"*"}, true
			got := must.Get(c.x.Search(c.Context(), query, q))
			if !slices.EqualFunc(got, want, func(a, b index.Hit) bool {
				return a.ID == b.ID && reflect.DeepEqual(a.Fields, c.want[a.ID].Fields) && slices.Equal(a.Vector, c.want[a.ID].Vector)
			}) {
				c.Fatalf("%+v found %v, want %v", q, got, want)
			}
		}
	}
}

// Producers that ignore ids and have wrong clocks may get rows that they did not expect, but every reader has the same.
func TestReadersAgreeHoweverPartitionsInterleave(t *testing.T) {
	for seed := range uint64(30) {
		s := &source{Rand: rand.New(rand.NewPCG(seed, 5)), vectors: synth.New(4, 1), want: map[string]index.Row{}}
		for range 600 {
			p := s.IntN(partitions)
			if r := s.random(strconv.Itoa(s.IntN(40)), p); s.IntN(400) == 0 {
				s.write(p, index.Row{Kind: index.Truncate})
			} else if r.Kind != index.Update {
				s.write(p, r)
			}
		}
		for p, log := range s.logs {
			for i := range log {
				log[i].Version.Stamp = 1 + log[i].Version.Stamp/8 + int64(p*int(seed%3))
			}
		}
		var first []index.Row
		for reader := range 4 {
			c := &chain{T: t, schema: index.Schema{Dim: 4}}
			c.x = must.Get(index.New(c.schema, nil))
			early := s.logs
			for p := range early {
				early[p] = early[p][:s.IntN(len(early[p]))]
			}
			read := deliver(t, s.Rand, c.x, early, [partitions]int{})
			c.build(Options{})
			deliver(t, s.Rand, c.x, s.logs, read)
			rows := make([]index.Row, 40)
			for id := range rows {
				rows[id], _, _ = c.x.Lookup(strconv.Itoa(id))
				rows[id].Doubts = 0
				if reader > 0 && !reflect.DeepEqual(rows[id], first[id]) {
					t.Fatalf("seed %d: one reader has %+v, and another %+v", seed, first[id], rows[id])
				}
			}
			first = rows
		}
	}
}

func TestAPatchOfFieldsDoesNotStoreTheVectorAgain(t *testing.T) {
	const rows, dim, changed = 1300, 1536, 50
	vectors := synth.New(dim, 1).Take(rows + changed)
	base := newChain(t, index.Cosine, numbered(vectors[:rows]))
	size := func(write func(id int) index.Row) int64 {
		fork := *base
		fork.x = must.Get(index.New(base.schema, base.snapshot))
		for id := range changed {
			r := write(id)
			r.ID, r.Version, r.Fields = strconv.Itoa(id), index.Version{Stamp: rows + 1, Offset: 1}, map[string]any{"title": strings.Repeat("x", 20)}
			must.OK(t, fork.x.Apply([]index.Row{r}))
		}
		if fork.build(Options{}) != 1 {
			t.Fatal("the build was not a delta")
		}
		return fork.size
	}
	patches := size(func(int) index.Row { return index.Row{Kind: index.Patch} })
	puts := size(func(id int) index.Row { return index.Row{Vector: vectors[rows+id]} })
	t.Logf("a patch takes %d bytes, and a put %d", patches/changed, puts/changed)
	if patches*5 > puts {
		t.Errorf("patches took %d bytes, and puts %d", patches, puts)
	}
}
