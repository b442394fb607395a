package build

import (
	"math"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/internal/spill"
	"github.com/cairn-search/cairn/kernels"
)

const (
	// rowsPerKey is the rows for each possible key, when the build chooses the stages. Fewer would give
	// nearer seeds and finer lists, but more words, and every query is scored against all the words.
	rowsPerKey = 16
	// A chosen stage has a multiple of chosenWordsStep words, which suits the vectorised loops, and at
	// most maxChosenWords, which bounds that scoring.
	chosenWordsStep = 16
	maxChosenWords  = 2048

	// rowsPerWord is how many rows train each word, and kMeansRounds how often the words move. Training
	// time grows with both. Rough words cost little, since they only start a walk or prune a probe.
	rowsPerWord  = 96
	kMeansRounds = 8
)

// chooseStages returns the sizes of two equal stages that suit so many rows.
func chooseStages(rows int) []int {
	words := int(math.Sqrt(float64(rows)/rowsPerKey)+(chosenWordsStep-1)) &^ (chosenWordsStep - 1)
	words = min(words, maxChosenWords)
	return []int{words, words}
}

// trainCodebook runs k-means on a sample's codes, then on what each stage leaves of them.
func (j *job) trainCodebook(e *space.Encoder) (rvq.Codebook, error) {
	c := rvq.Codebook{Width: e.Width, Sizes: slices.Clone(j.opts.Words)}
	if c.Sizes == nil {
		c.Sizes = chooseStages(j.data.Rows)
	}
	rows := pick(j.data.Rows, rowsPerWord*slices.Max(c.Sizes), trainingSeed)
	sample := space.Vectors{Width: e.Width, Data: spill.Make[byte](j.arena, len(rows)*e.Width)}
	defer spill.Free(j.arena, sample.Data)
	err := eachWith(j, len(rows), encodeStep, j.newReader, func(r *reader, i int) { sample.Store(i, r.encode(e, rows[i])) })
	if err != nil {
		return c, err
	}
	for stage, size := range c.Sizes {
		words, labels, err := j.kMeans(&sample, size, stage)
		if err != nil {
			return c, err
		}
		c.Words = append(c.Words, words.Data...)
		for i, label := range labels {
			row := sample.Row(i)
			for d, w := range words.Row(label) {
				row[d] = uint8(min(max(int(row[d])-int(w)+rvq.Zero, 0), space.MaxCode))
			}
		}
	}
	return c, nil
}

// kMeans returns k centres of rows, which are in random order, and each row's nearest. Each stage starts
// from different rows: those that were an earlier stage's first centres may have little left.
func (j *job) kMeans(rows *space.Vectors, k, stage int) (space.Vectors, []int, error) {
	rng := seeded(stage)
	labels := make([]int, rows.Len())
	centres := space.Vectors{Width: rows.Width, Data: make([]byte, k*rows.Width)}
	for c := range k {
		copy(centres.Row(c), rows.Row((c+stage*k)%len(labels)))
	}
	sums := spill.Make[int](j.arena, len(centres.Data))
	defer spill.Free(j.arena, sums)
	for round := 0; ; round++ {
		err := j.each(len(labels), encodeStep, func() func(int) {
			p := new(space.Point)
			scores := make([]float32, k)
			return func(i int) {
				rows.Load(p, uint32(i))
				centres.Score(kernels.L2, p, nil, scores)
				labels[i] = simd.Lowest(scores)
			}
		})
		if err != nil || round == kMeansRounds {
			return centres, labels, err
		}
		clear(sums)
		counts := make([]int, k)
		for i, c := range labels {
			counts[c]++
			sum := sums[c*rows.Width:]
			for d, x := range rows.Row(i) {
				sum[d] += int(x)
			}
		}
		for c, count := range counts {
			centre := centres.Row(c)
			if count == 0 {
				copy(centre, rows.Row(rng.IntN(len(labels))))
				continue
			}
			for d := range centre {
				centre[d] = uint8((sums[c*rows.Width+d] + count/2) / count)
			}
		}
	}
}
