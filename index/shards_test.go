package index_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/testkit/fieldmodel"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/oracle"
)

var plane = index.Schema{Dim: 6, Metric: index.L2}

// spread holds the same live rows in several ways.
type spread struct {
	fieldmodel.Generator
	live index.Rows
	ways map[string]index.Shards
}

func (s *spread) vector() []float32 {
	v := make([]float32, plane.Dim)
	for i := range v {
		v[i] = float32(s.IntN(9)) // so that distances tie
	}
	return v
}

func newSpread(t *testing.T, n int) *spread {
	s := &spread{Generator: fieldmodel.Generator{Rand: rand.New(rand.NewPCG(4, uint64(n))), Rows: n}}
	var writes index.Rows
	for i := range n {
		writes = append(writes, index.Row{ID: fieldmodel.ID(i), Vector: s.vector(), Fields: s.Row(i)})
	}
	s.live = slices.Clone(writes)
	for i := 0; i < n; i += 7 {
		s.live[i] = index.Row{ID: s.live[i].ID, Vector: s.vector(), Fields: s.Row(i), Kind: kindOf(i%2 == 0), Version: index.Version{Stamp: 1}}
		writes = append(writes, s.live[i])
	}
	s.live = slices.DeleteFunc(s.live, func(r index.Row) bool { return r.Kind == index.Delete })
	tail, _ := indexOf(t, plane, writes, 0)
	mixed, _ := indexOf(t, plane, writes, n*3/4)
	rebuilt := must.Get(index.New(plane, must.Get(index.Load(snapshotBytes(t, plane, mixed.Table())))))
	s.ways = map[string]index.Shards{"tail": {tail}, "snapshot and tail": {mixed}, "snapshot": {rebuilt}}
	for shard := range 3 {
		own := slices.DeleteFunc(slices.Clone(writes), func(r index.Row) bool { return int(r.ID[len(r.ID)-1])%3 != shard })
		x, _ := indexOf(t, plane, own, len(own)/2)
		s.ways["shards"] = append(s.ways["shards"], x)
	}
	return s
}

// filter returns a random filter, or none, and the rows that pass it.
func (s *spread) filter() (*index.Filter, string, index.Rows) {
	if s.IntN(4) == 0 {
		return nil, "no filter", s.live
	}
	f := s.Filter(s.IntN(3))
	text := must.Get(json.Marshal(f))
	passing := slices.DeleteFunc(slices.Clone(s.live), func(r index.Row) bool { return !fieldmodel.Passes(f, r.ID, r.Fields) })
	return must.Get(index.ParseFilter(text)), string(text), passing
}

func collect[T any](t *testing.T, seq func(func(T, error) bool)) (all []T) {
	t.Helper()
	for item, err := range seq {
		if err != nil {
			t.Fatal(err)
		}
		all = append(all, item)
	}
	return all
}

func idsOf(hits []index.Hit) (ids []string) {
	for _, hit := range hits {
		ids = append(ids, hit.ID)
	}
	return ids
}

func TestCountsAndListingsMatchAModel(t *testing.T) {
	for _, n := range []int{5, 60, 2000} {
		s := newSpread(t, n)
		ways := slices.Sorted(maps.Keys(s.ways))
		for range 40 {
			filter, text, want := s.filter()
			for name, shards := range s.ways {
				if got := must.Get(shards.Count(t.Context(), filter)); got != len(want) {
					t.Fatalf("%s of %d, %s: counted %d, want %d", name, n, text, got, len(want))
				}
			}
			// Each page comes from another way of holding the rows.
			var got index.Rows
			l := index.Listing{Filter: filter, Limit: 1 + s.IntN(n/10+2), Fields: []string{"*"}, ReturnVectors: true}
			for full := true; full; {
				page := collect(t, s.ways[ways[s.IntN(len(ways))]].List(t.Context(), l))
				for _, hit := range page {
					got = append(got, index.Row{ID: hit.ID, Vector: hit.Vector, Fields: hit.Fields})
				}
				full = len(page) == l.Limit
				if full {
					l.After = page[len(page)-1].ID
				}
			}
			want = slices.SortedFunc(slices.Values(want), func(a, b index.Row) int { return index.CompareListed(a.ID, b.ID) })
			same := func(a, b index.Row) bool {
				return a.ID == b.ID && slices.Equal(a.Vector, b.Vector) && reflect.DeepEqual(a.Fields, b.Fields)
			}
			if !slices.EqualFunc(got, want, same) {
				t.Fatalf("%d rows, %s: listed %d by %d, want %d", n, text, len(got), l.Limit, len(want))
			}
		}
	}
}

func TestExactGroupsAndPagesMatchAModel(t *testing.T) {
	for _, n := range []int{60, 3000} {
		s := newSpread(t, n)
		for range 25 {
			filter, text, passing := s.filter()
			vector, without := s.vector(), fieldmodel.ID(s.IntN(n))
			passing = slices.DeleteFunc(slices.Clone(passing), func(r index.Row) bool { return r.ID == without })
			all := oracle.Nearest(plane.Metric, passing, vector, len(passing))
			q := index.Query{K: 1 + s.IntN(12), Exact: true, Filter: filter, Exclude: []string{without}}
			paged, grouped := q, q
			skipped := s.IntN(len(all) + 1)
			if skipped > 0 {
				paged.PageAfter = &all[skipped-1]
			}
			grouped.GroupBy = []string{"flag", "number", "serial", "stamp", "mixed", "rare", "nearlyAll", "tags", "meta.a"}[s.IntN(9)]
			grouped.GroupSize = s.IntN(4)
			wantGrouped := oracle.Grouped(all, passing, grouped)
			for name, shards := range s.ways {
				name = fmt.Sprintf("%s of %d, %s", name, n, text)
				got := collect(t, shards.Search(t.Context(), vector, paged))
				if want := all[skipped:min(skipped+q.K, len(all))]; !slices.Equal(idsOf(got), idsOf(want)) {
					t.Fatalf("%s: after %d rows got %v, want %v", name, skipped, got, want)
				}
				got = collect(t, shards.Search(t.Context(), vector, grouped))
				if !reflect.DeepEqual(got, wantGrouped) {
					t.Fatalf("%s: %d groups by %s of %d:\n got %v\nwant %v", name, q.K, grouped.GroupBy, grouped.GroupSize, got, wantGrouped)
				}
			}
		}
	}
}

func TestWalksMeetTheirRecallInGroupsAndPages(t *testing.T) {
	s := newSpread(t, 6000)
	for name, shards := range s.ways {
		var inGroups, ofGroups, inPages, ofPages int
		common := func(got, want []index.Hit) (n int) {
			for _, hit := range got {
				if slices.ContainsFunc(want, func(w index.Hit) bool { return w.ID == hit.ID }) {
					n++
				}
			}
			return n
		}
		for range 20 {
			vector := s.vector()
			vector[0] += s.Float32()
			all := oracle.Nearest(plane.Metric, s.live, vector, len(s.live))
			q := index.Query{GroupBy: "number", GroupSize: 2, K: 8}
			want := oracle.Grouped(all, s.live, q)
			inGroups, ofGroups = inGroups+common(collect(t, shards.Search(t.Context(), vector, q)), want), ofGroups+len(want)

			var got []index.Hit
			for q = (index.Query{K: 15}); len(got) < 150; q.PageAfter = &got[len(got)-1] {
				page := collect(t, shards.Search(t.Context(), vector, q))
				if got = append(got, page...); len(page) != q.K {
					t.Fatalf("%s: a page has %d hits", name, len(page))
				}
			}
			if !slices.IsSortedFunc(got, index.CompareHits) || len(slices.Compact(slices.Sorted(slices.Values(idsOf(got))))) != len(got) {
				t.Fatalf("%s: the pages are out of order, or repeat a row: %v", name, got)
			}
			inPages, ofPages = inPages+common(got, all[:len(got)]), ofPages+len(got)
		}
		if float64(inGroups) < 0.95*float64(ofGroups) || float64(inPages) < 0.95*float64(ofPages) {
			t.Errorf("%s: found %d of %d in groups, and %d of %d in pages", name, inGroups, ofGroups, inPages, ofPages)
		}
	}
}

func TestAGroupBehindAHugeOneIsFound(t *testing.T) {
	var rows index.Rows
	for i := range 12000 {
		rows = append(rows, index.Row{ID: fieldmodel.ID(i), Vector: []float32{float32(i), float32(i % 7)}, Fields: map[string]any{"far": i > 11990}})
	}
	x, _ := indexOf(t, index.Schema{Dim: 2}, rows, 11000)
	hits := must.Get(x.Search(t.Context(), []float32{0, 0}, index.Query{GroupBy: "far"}))
	if len(hits) != 2 || hits[1].Group != true || hits[1].ID != rows[11991].ID {
		t.Errorf("got %v", hits)
	}
	// So is a page that starts deeper than any one search goes.
	hits = must.Get(x.Search(t.Context(), []float32{0, 0}, index.Query{K: 1, PageAfter: &hits[1]}))
	if len(hits) != 1 || hits[0].ID != rows[11992].ID {
		t.Errorf("got %v", hits)
	}
}

func TestGroupsAndPagesThatMakeNoSenseAreRefused(t *testing.T) {
	x := must.Get(index.New(index.Schema{Dim: 1}, nil))
	for want, q := range map[string]index.Query{
		"no field to group by": {GroupSize: 2},
		"cannot be paged":      {GroupBy: "a", PageAfter: &index.Hit{}},
		"10000 rows in all":    {GroupBy: "a", K: 101, GroupSize: 100},
	} {
		if _, err := x.Search(t.Context(), []float32{1}, q); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
