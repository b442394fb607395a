//go:build !race

package index_test

import (
	"testing"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// The race detector makes sync.Pool drop things at random, so this runs only without it.
func TestSearchAllocatesOnlyItsResult(t *testing.T) {
	source := synth.New(20, 1)
	rows, v := numbered(source.Take(5000)), source.Next()
	x, _ := indexOf(t, index.Schema{Dim: 20, Metric: index.Cosine}, rows, 3500)
	if err := x.Apply([]index.Row{{ID: "1", Kind: index.Delete}, {ID: "4000", Kind: index.Delete}}); err != nil {
		t.Fatal(err)
	}
	for _, q := range []index.Query{{}, {Beam: 40}, {Exact: true}} {
		// One slice of hits, and one string for their ids.
		if n := testing.AllocsPerRun(50, func() { must.Get(x.Search(t.Context(), v, q)) }); n > 2 {
			t.Errorf("%+v: %v allocations", q, n)
		}
	}
}
