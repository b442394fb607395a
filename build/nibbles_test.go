//go:build !race && !lowertier

package build

import (
	"slices"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// Nibbles are rough, and their range is narrow. Data that they do not suit must get another encoding, or be found all the same.
func TestRowsThatStrainNibblesKeepTheirRecall(t *testing.T) {
	const dim, rows, inTail, queries = 256, 9000, 2000, 150
	// Noise in every direction keeps a projection from winning.
	noisy := func(c *synth.Corpus, n int) [][]float32 { return c.Chunks(n, 1, 1.5) }
	copies := func(noise float64) func(*synth.Corpus, int) [][]float32 {
		return func(c *synth.Corpus, n int) [][]float32 {
			vectors := noisy(c, n)
			for i := range vectors[:n/20] { // too few for the choice of encoding to be sure of seeing
				vectors[i*20] = c.Chunk(vectors[i/150*150*20+1], noise)
			}
			return vectors
		}
	}
	for name, c := range map[string]struct {
		base, tail func(*synth.Corpus, int) [][]float32
		nibbles    bool // that they must be chosen
	}{
		"plain":        {noisy, noisy, true},
		"near copies":  {copies(0.05), copies(0.05), false},
		"loose copies": {copies(0.3), copies(0.3), false},
		"one wide dimension": {base: func(c *synth.Corpus, n int) [][]float32 {
			vectors := noisy(c, n)
			for _, v := range vectors {
				v[0] *= 8
			}
			return vectors
		}},
		"a tail beyond the levels": {noisy, func(c *synth.Corpus, n int) [][]float32 {
			vectors := noisy(c, n)
			for _, v := range vectors {
				v[0], v[1] = 4*v[0]+0.6, 4*v[1]-0.6
			}
			return vectors
		}, true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			corpus := synth.NewCorpus(dim, 5)
			if c.tail == nil {
				c.tail = c.base
			}
			all := numbered(slices.Concat(c.base(corpus, rows), c.tail(corpus, inTail)))
			_, x, info := write(t, index.Cosine, all[:rows], Options{})
			if c.nibbles && !strings.HasPrefix(info.Encoding, "4-bit codes,") {
				t.Fatalf("the encoding is %q", info.Encoding)
			}
			must.OK(t, x.Apply(all[rows:]))
			for kind, from := range map[string]index.Rows{"snapshot": all, "tail": all[rows:]} {
				var near [][]float32
				for i := range queries {
					near = append(near, corpus.Chunk(from[i*20%inTail].Vector, 0.02))
				}
				for _, target := range []float64{0.95, 0.99} {
					if got := recall(t, x, near, index.Query{K: 10, Recall: target}); got < target-0.025 {
						t.Errorf("%s, near rows of the %s: recall %.3f, want %g", info.Encoding, kind, got, target)
					}
				}
			}
		})
	}
}

func TestAnEncodingMustPayForItsMemory(t *testing.T) {
	projection := encoding{encoder: &space.Encoder{Dim: 768, Width: 128, Projection: []uint8{}}, cost: 100}
	whole := encoding{encoder: &space.Encoder{Dim: 768, Width: 768}, cost: 100}
	for _, c := range []struct {
		cost  float64
		rival encoding
		wins  bool
	}{{75, projection, false}, {60, projection, true}, {120, whole, true}, {135, whole, false}} {
		nibbles := encoding{encoder: &space.Encoder{Dim: 768, Width: 768, Nibbles: true}, cost: c.cost}
		if nibbles.beats(c.rival) != c.wins || c.rival.beats(nibbles) == c.wins {
			t.Errorf("nibbles at a cost of %g beside %d bytes: want a win to be %t", c.cost, c.rival.encoder.Width, c.wins)
		}
	}
}
