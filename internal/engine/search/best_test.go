package search

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/engine/tail"
	"github.com/cairn-search/cairn/internal/spill"
)

// Row i has the id i, so the shorter and then the lower id is the lower row.
func TestBestKeepsWhatASortWould(t *testing.T) {
	const rows = 120
	view, arena := &View{Tail: new(tail.Tail)}, new(spill.Arena)
	for row := range rows {
		view.Tail.IDs.Append(arena, strconv.Itoa(row))
	}
	order := func(a, b Found) int { return cmp.Or(cmp.Compare(a.Distance, b.Distance), cmp.Compare(a.Row, b.Row)) }
	rng := rand.New(rand.NewPCG(1, 2))
	var b best
	for round := range 500 {
		var offered []Found
		for _, row := range rng.Perm(rows)[:1+rng.IntN(rows)] {
			offered = append(offered, Found{Distance: float64(rng.IntN(20)), Row: uint32(row), InTail: true})
		}
		k, want := 1+rng.IntN(40), slices.SortedFunc(slices.Values(offered), order)
		var floor *Floor
		if round%2 == 1 {
			at := rng.IntN(len(want))
			floor, want = &Floor{want[at].Distance, view.ID(want[at])}, want[at+1:]
		}
		bound := math.Inf(1)
		if len(want) >= k {
			want, bound = want[:k], want[k-1].Distance
		}
		b.reset(view, k, math.Inf(1), floor)
		for _, f := range offered {
			b.add(f)
		}
		if got := b.sorted(); !slices.Equal(got, want) || b.bound != bound {
			t.Fatalf("round %d: got %v within %g, want %v within %g", round, got, b.bound, want, bound)
		}
	}
}

func TestARowThatMovedDoesNotPassItsOwnFloor(t *testing.T) {
	floor := Floor{Distance: 1, ID: "a"}
	if floor.Admits(2, "a") || !floor.Admits(2, "b") {
		t.Error("want only other rows beyond the floor")
	}
}

// Len tells the tests outside the package whether a search was a probe.
func (c *FilterCache) Len() int { return len(c.recent) }

func TestFilterCacheDropsTheLeastRecentlyUsed(t *testing.T) {
	var cache FilterCache
	var lists [4]*filteredLists
	for i := range lists {
		lists[i] = &filteredLists{filter: fields.Digest{byte(i)}, rows: make([]uint32, 10)}
	}
	room := 3 * lists[0].bytes()
	for _, f := range lists[:3] {
		cache.add(f, room)
	}
	cache.find(lists[0].filter)
	cache.add(lists[3], room)
	for i, want := range []*filteredLists{lists[0], nil, lists[2], lists[3]} {
		if got := cache.find(lists[i].filter); got != want {
			t.Errorf("filter %d: got %v, want %v", i, got, want)
		}
	}
}
