package benchkit

import (
	"errors"
	"slices"
	"strconv"
	"testing"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/oracle"
)

func TestScore(t *testing.T) {
	tied := Truth{Rows: []int32{7, 3, 5, 9}, Distances: []float64{1, 2, 2, 3}}
	for name, c := range map[string]struct {
		truth  Truth
		k      int
		found  []int32
		recall float64
		short  int
	}{
		"any order":         {tied, 2, []int32{3, 7}, 1, 0},
		"a tie":             {tied, 2, []int32{7, 5}, 1, 0},
		"an unknown tie":    {Truth{Rows: tied.Rows}, 2, []int32{7, 5}, 0.5, 0},
		"too far":           {tied, 2, []int32{7, 9}, 0.5, 0},
		"repeated":          {tied, 2, []int32{7, 7}, 0.5, 0},
		"after the kth":     {tied, 2, []int32{9, RowNumber("x"), 7, 3}, 0, 0},
		"too few hits":      {tied, 2, []int32{7}, 0.5, 1},
		"fewer rows than k": {tied, 10, tied.Rows, 1, 0},
	} {
		var s Score
		s.Add(c.truth, c.k, c.found)
		if s.Recall() != c.recall || s.Short != c.short {
			t.Errorf("%s: recall %v and %d short, want %v and %d", name, s.Recall(), s.Short, c.recall, c.short)
		}
	}
}

func TestScanAgreesWithTheOracle(t *testing.T) {
	const dim, distinct, copies = 64, 400, 6
	source := synth.New(dim, 1)
	vectors, queries := source.Take(distinct), source.Take(5)
	var all, passing index.Rows
	for i, v := range slices.Repeat(vectors, copies) {
		all = append(all, index.Row{ID: strconv.Itoa(i), Vector: v})
		if i >= len(vectors)*copies/2 {
			passing = append(passing, all[i])
		}
	}
	for _, metric := range []index.Metric{index.L2, index.Cosine} {
		truth := must.Get(Scan(t.Context(), index.Schema{Dim: dim, Metric: metric}, all, queries, func(_, row int) bool { return row >= len(all)/2 }))
		for q, query := range queries {
			var want []int32
			// Three copies of each row pass, so the hundredth ties with the next two.
			for _, hit := range oracle.Nearest(metric, passing, query, TruthDepth+2) {
				want = append(want, RowNumber(hit.ID))
			}
			if !slices.Equal(truth[q].Rows, want) {
				t.Errorf("%v, query %d: got %v, want %v", metric, q, truth[q].Rows, want)
			}
		}
	}
}

func TestBracketBeam(t *testing.T) {
	for least, want := range map[int][2]int{1: {10, 10}, 37: {36, 37}, MaxBeam + 1: {}} {
		short, enough, err := BracketBeam(func(beam int) (float64, error) { return float64(min(beam/least, 1)), nil })
		if [2]int{short, enough} != want || errors.Is(err, ErrOutOfReach) != (least > MaxBeam) {
			t.Errorf("from %d: got %d, %d, %v", least, short, enough, err)
		}
	}
}
