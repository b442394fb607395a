package graph

import (
	"slices"
	"testing"
)

func TestSetReplacesOneNodesNeighbours(t *testing.T) {
	g := Graph{Degree: 3, Edges: make([]uint32, 3*3)}
	g.Set(0, []uint32{2})
	g.Set(2, []uint32{0, 1})
	for _, c := range []struct{ set, neighbours, places []uint32 }{
		{set: []uint32{7, 8, 9, 10}, neighbours: []uint32{7, 8, 9}, places: []uint32{7, 8, 9}},
		{set: []uint32{0}, neighbours: []uint32{0}, places: []uint32{0, 1, 1}},
		{places: []uint32{1, 1, 1}},
	} {
		g.Set(1, c.set)
		if got := g.Neighbours(1); !slices.Equal(got, c.neighbours) {
			t.Errorf("after Set(%v) the neighbours are %v, want %v", c.set, got, c.neighbours)
		}
		want := slices.Concat([]uint32{2, 0, 0}, c.places, []uint32{0, 1, 2})
		if !slices.Equal(g.Edges, want) {
			t.Errorf("after Set(%v) the edges are %v, want %v", c.set, g.Edges, want)
		}
	}
}
