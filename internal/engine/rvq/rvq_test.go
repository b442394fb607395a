package rvq

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/cairn-search/cairn/kernels"
)

const width = 32

func randomCodes(rng *rand.Rand) []int16 {
	v := make([]int16, width)
	for d := range v {
		v[d] = int16(Zero - 60 + rng.IntN(120))
	}
	return v
}

// fixture returns a random codebook, and the sorted keys of random rows.
func fixture(rng *rand.Rand, sizes []int, rows int) (*Codebook, []Key) {
	c := &Codebook{Width: width, Sizes: sizes}
	for range c.Start(len(sizes)) * width {
		c.Words = append(c.Words, uint8(Zero-30+rng.IntN(60)))
	}
	keys, e := make([]Key, rows), NewEncoder(c)
	for i := range keys {
		keys[i] = e.Encode(randomCodes(rng))
	}
	slices.Sort(keys)
	return c, keys
}

// bruteForce adds up a key's words, and measures from q.
func bruteForce(c *Codebook, geometry kernels.Metric, k Key, q []int16) (dist int) {
	for d, x := range q {
		sum := Zero
		for stage := range c.Sizes {
			sum += int(c.word(stage, k)[d]) - Zero
		}
		if geometry == kernels.Dot {
			dist -= int(x) * sum
		} else {
			dist += (int(x) - sum) * (int(x) - sum)
		}
	}
	return dist
}

func TestUnprunedRankingEqualsBruteForce(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for _, sizes := range [][]int{{16, 16}, {8, 32, 5}, {7, 6, 5, 64}} {
		for _, geometry := range []kernels.Metric{kernels.L2, kernels.Dot} {
			c, keys := fixture(rng, sizes, 500)
			lists, q := NewLists(c, geometry, keys), randomCodes(rng)
			if err := lists.Check(c, len(keys)); err != nil {
				t.Fatal(err)
			}
			for d := range q {
				if geometry == kernels.Dot {
					q[d] -= Zero // such a query is not moved into the codes' range
				}
			}
			table := c.Table(nil, geometry, q)
			ranked := new(Ranker).Rank(c, lists, table, len(keys), len(keys))
			if want := len(slices.Compact(slices.Clone(keys))); len(ranked) != want {
				t.Fatalf("%v: ranked %d keys, want %d", sizes, len(ranked), want)
			}
			var dists, offsets []int
			for _, list := range ranked {
				first, end := lists.Rows(list.ID())
				key, bias := lists.KeyOf(end - 1)
				got := math.Round(float64(list.Dist()))
				var set KeySet
				set.Add(c, key, bias)
				if score := set.AppendScores(nil, c, table); key != keys[first] || float64(score[0]) != got {
					t.Fatalf("%v: list %d has key %x at %g, want %x at %g", sizes, list.ID(), key, score[0], keys[first], list.Dist())
				}
				dists = append(dists, bruteForce(c, geometry, key, q))
				offsets = append(offsets, dists[len(dists)-1]-int(got))
			}
			if !slices.IsSorted(dists) || slices.Min(offsets) != slices.Max(offsets) {
				t.Errorf("%v, metric %d: scores are not true distances plus a constant", sizes, geometry)
			}
		}
	}
}

func TestMemoryFollowsRowsAndNotTheKeySpace(t *testing.T) {
	const rows = 300
	c, keys := fixture(rand.New(rand.NewPCG(2, 2)), []int{8192, 256, 256, 256}, rows) // 2³⁷ keys
	if got := NewLists(c, kernels.L2, keys).Bytes(); got > 10*maxStages*(rows+1) {
		t.Errorf("%d bytes for %d rows", got, rows)
	}
}

func TestASubsetScoresEachRowAsTheWholeListsDo(t *testing.T) {
	rng := rand.New(rand.NewPCG(2, 1))
	var ranker Ranker
	for _, sizes := range [][]int{{16, 16}, {8, 32, 5}, {7, 6, 5, 64}} {
		c, keys := fixture(rng, sizes, 500)
		lists, table := NewLists(c, kernels.L2, keys), c.Table(nil, kernels.L2, randomCodes(rng))
		scoresByRow := func(lists Lists) (byRow []float32) {
			for list, score := range ranker.Scores(c, lists, table) {
				first, end := lists.Rows(uint32(list))
				byRow = append(byRow, slices.Repeat([]float32{score}, int(end-first))...)
			}
			return byRow
		}
		whole := scoresByRow(lists)
		for _, best := range ranker.Rank(c, lists, table, len(keys), 10) {
			if first, _ := lists.Rows(best.ID()); math.Abs(float64(whole[first]/best.Dist()-1)) > 1e-5 {
				t.Errorf("words %v: row %d scores %g, and is ranked at %g", sizes, first, whole[first], best.Dist())
			}
		}
		for _, n := range []int{1, 30, 2000} {
			rows, want := make([]uint32, n), make([]float32, n)
			for i := range rows {
				rows[i] = uint32(rng.IntN(len(keys)))
			}
			slices.Sort(rows)
			for i, row := range rows {
				want[i] = whole[row]
			}
			subset := lists.Subset(rows)
			if err := subset.Check(c, n); err != nil || !slices.Equal(scoresByRow(subset), want) {
				t.Errorf("words %v: a subset of %d scores differently (%v)", sizes, n, err)
			}
		}
	}
}
