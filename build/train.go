package build

import (
	"math"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/kernels"
)

const (
	rowsPerKey    = 16
	rowsPerWord   = 96 // to train on
	kMeansRounds  = 8
	largestChosen = 2048
)

// trainCodebook runs k-means on a sample's codes, then on what each stage leaves of them.
func (j *job) trainCodebook(e *space.Encoder) (rvq.Codebook, error) {
	c := rvq.Codebook{Width: e.Width, Sizes: slices.Clone(j.opts.Words)}
	if c.Sizes == nil {
		words := min(int(math.Sqrt(float64(j.data.Rows)/rowsPerKey)+15)&^15, largestChosen)
		c.Sizes = []int{words, words}
	}
	rows := pick(j.data.Rows, rowsPerWord*slices.Max(c.Sizes), 3)
	sample := space.Vectors{Width: e.Width, Data: make([]byte, len(rows)*e.Width)}
	err := j.each(len(rows), 256, func() func(int) {
		r, p := j.newReader(), new(space.Point)
		return func(i int) {
			r.encode(e, p, rows[i])
			sample.Store(i, p)
		}
	})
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
				row[d] = uint8(min(max(int(row[d])-int(w)+rvq.Zero, 0), 255))
			}
		}
	}
	return c, nil
}

// kMeans returns k centres of rows, which are in random order, and each row's nearest.
func (j *job) kMeans(rows *space.Vectors, k, seed int) (space.Vectors, []int, error) {
	rng, labels := seeded(seed), make([]int, rows.Len())
	centres := space.Vectors{Width: rows.Width, Data: make([]byte, k*rows.Width)}
	for c := range k {
		copy(centres.Row(c), rows.Row((c+seed*k)%len(labels)))
	}
	for round := 0; ; round++ {
		err := j.each(len(labels), 256, func() func(int) {
			p, scores := new(space.Point), make([]float32, k)
			return func(i int) {
				rows.Load(p, uint32(i))
				centres.Score(kernels.L2, p, nil, scores)
				labels[i] = rvq.Nearest(scores)
			}
		})
		if err != nil || round == kMeansRounds {
			return centres, labels, err
		}
		sums, counts := make([]int, len(centres.Data)), make([]int, k)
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
