//go:build !race

package e2e

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/synth"
)

// TestFromNothingToManyAndBack holds every case that needs a large collection, so that they share
// one large build.
func TestFromNothingToManyAndBack(t *testing.T) {
	t.Parallel()
	const many = 50000
	c, source := newSubject(t, 4, index.L2, 2), synth.New(4, 5)
	rows, queries := numbered("", source.Take(many)), source.Take(5)
	for i := range rows {
		rows[i].Fields = map[string]any{"tag": "a"}
	}
	small := func(v *view) { v.wantNearest(10, queries...) }
	for _, size := range []int{0, 1, 2, 3, 255, 256, 257} {
		t.Log(size, "rows")
		c.put(rows[len(c.live):size]...)
		c.inEveryState(small)
	}

	// With a model first, the large tail is searched through its lists.
	c.put(rows[len(c.live):graphRows]...)
	c.build()
	far := numbered("far", shifted(source.Take(5), 100))
	for i := range far {
		far[i].Fields = map[string]any{"tag": "b"}
	}
	c.put(slices.Concat(rows[graphRows:], far)...)
	c.inEveryState(func(v *view) {
		if recall := v.recall(client.Query{Vectors: queries[:2], K: 2000}); recall < 0.93 {
			v.t.Errorf("recall at k=2000 is %.3f", recall)
		}
		v.where(`{"tag": "b"}`, func(r index.Row) bool { return r.Fields["tag"] == "b" }).wantNearest(10, queries...)
		v.where(`{"tag": "a"}`, func(r index.Row) bool { return r.Fields["tag"] == "a" }).
			search(client.Query{Vectors: [][]float32{far[0].Vector}, K: 10})
	})

	c.delete(c.ids()[3:]...)
	c.inEveryState(small)
}

func TestEqualDistancesOnDifferentPartitions(t *testing.T) {
	t.Parallel()
	tied := []index.Row{row("10", 1, 0), row("b", 0, 1), row("9", -1, 0), row("aa", 0, -1)}
	check := func(c *subject) {
		for partition, r := range tied {
			c.send(partition, time.Now(), message(c.t, r))
		}
		c.expect(tied...)
		// Every state is asked on two workers. The scan puts "9" and "b" first.
		c.inEveryState(func(v *view) { v.wantNearest(2, slices.Repeat([][]float32{{0, 0}}, 8)...) })
	}
	bareAndPadded(t, 2, index.L2, len(tied), check)
	for _, shards := range []int{2, 3} {
		t.Run(fmt.Sprint(shards, " shards"), func(t *testing.T) {
			check(shared.create(t, index.Schema{Dim: 2}, len(tied), shards))
		})
	}
}
