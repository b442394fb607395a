//go:build !race && !lowertier

// These are statistics over builds, which the race detector and the portable kernels make ten times as slow.

package build

import (
	"slices"
	"strconv"
	"testing"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// The walk starts from random rows and gets no further seeds, so only edges can take it between groups.
func TestEdgesLeadOutOfTightGroupsOfAnySize(t *testing.T) {
	for _, size := range []int{12, 100, 700} {
		t.Run(strconv.Itoa(size), func(t *testing.T) {
			t.Parallel()
			corpus := synth.NewCorpus(48, 1)
			vectors := corpus.Chunks(8400/size, size, 0.3)
			data, x, _ := write(t, index.Cosine, numbered(vectors), Options{})
			d := must.Get(snapshot.Parse(data))
			group := func(node uint32) int { return must.Get(strconv.Atoi(string(d.IDs.Bytes(node)))) / size }
			enclosed := 0
			for node := range uint32(d.Graph.Len()) {
				if edges := slices.Sorted(slices.Values(d.Graph.Neighbours(node))); len(slices.Compact(edges)) < len(edges) {
					t.Fatalf("node %d has an edge twice, so a walk could find a row twice", node)
				}
				if !slices.ContainsFunc(d.Graph.Neighbours(node), func(to uint32) bool { return group(to) != group(node) }) {
					enclosed++
				}
			}
			// Stored rows make queries whose answers are all in one group, wherever the walk starts.
			var queries [][]float32
			for i := 0; i < len(vectors); i += 84 {
				queries = append(queries, vectors[i])
			}
			got := recall(t, x, queries, index.Query{K: 10, Beam: 16, RandomSeeds: true})
			if enclosed > d.Graph.Len()/50 || got < 0.95 {
				t.Errorf("%d of %d nodes have no edge out of their group, and recall is %.3f", enclosed, d.Graph.Len(), got)
			}
		})
	}
}

// Whole groups arrive and expire until none of the first is left.
func TestUpdatesKeepTightGroupsConnected(t *testing.T) {
	const size, groups, step = 100, 60, 6
	t.Parallel()
	rows := numbered(synth.NewCorpus(48, 1).Chunks(2*groups, size, 0.3))
	c := newChain(t, index.Cosine, rows[:groups*size])
	updated := 0
	for first := step * size; first <= groups*size; first += step * size {
		c.update(append(deletions(first-step*size, first), rows[first+(groups-step)*size:][:step*size]...), Options{})
		c.check()
		var queries [][]float32
		for i := first; i < first+groups*size; i += 37 {
			queries = append(queries, rows[i].Vector)
		}
		if got := recall(t, c.x, queries, index.Query{K: 10, Beam: 16, RandomSeeds: true}); got < 0.95 {
			t.Errorf("recall is %.3f after %+v", got, c.data().Drift)
		}
		if c.data().Drift.Added > 0 {
			updated++
		}
	}
	if updated < groups/step/2 {
		t.Errorf("only %d updates kept the graph", updated)
	}
}
