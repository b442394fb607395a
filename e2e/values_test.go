//go:build !race

package e2e

import (
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/oracle"
)

var metrics = []index.Metric{index.L2, index.Cosine, index.Dot, index.L1}

// wantRejects checks the rejects in order. Each is given as its id, a colon and a part of its reason.
func (c *subject) wantRejects(want ...string) {
	c.t.Helper()
	got := c.rejects()
	if len(got) != len(want) {
		c.t.Fatalf("rejected %+v, want %q", got, want)
	}
	for i, reject := range got {
		if id, reason, _ := strings.Cut(want[i], ":"); reject.ID != id || reject.Reason == "" || !strings.Contains(reject.Reason, reason) {
			c.t.Errorf("reject %d is %+v, want %q", i, reject, want[i])
		}
	}
}

// putInTwo builds a snapshot of the first rows and leaves the rest in the tail, where they meet a
// model that was trained without them.
func (c *subject) putInTwo(rows []index.Row, first int) {
	c.t.Helper()
	c.put(rows[:first]...)
	c.build()
	c.put(rows[first:]...)
}

func TestZeroVectors(t *testing.T) {
	t.Parallel()
	for _, metric := range []index.Metric{index.Cosine, index.L2} {
		t.Run(metric.String(), func(t *testing.T) {
			t.Parallel()
			bareAndPadded(t, 4, metric, 1, func(c *subject) {
				x, zero, y := row("x", 1, 0, 0, 0), row("zero", 0, 0, 0, 0), row("y", 0, 1, 0, 0)
				c.send(0, time.Now(), message(c.t, x, zero, y))
				query := []float32{2, 1, 0, 0}
				c.expect(x, y)
				if metric == index.L2 {
					c.expect(zero)
					c.wantRejects()
					c.inEveryState(func(v *view) { v.wantNearest(3, query, zero.Vector) })
					return
				}
				c.wantRejects("zero:zero vector")
				c.inEveryState(func(v *view) {
					v.wantRows("x", "zero", "y")
					v.wantNearest(2, query)
					both := v.ask(client.Query{Vectors: [][]float32{query, zero.Vector}, K: 2})
					if both[0].Error != nil || len(both[0].Hits) != 2 || both[1].Error == nil || !errors.Is(both[1].Error, client.ErrBadRequest) {
						v.t.Errorf("want two hits and then a refusal, got %+v", both)
					}
				})
			})
		})
	}
}

func TestRowsThatAreNotFinite(t *testing.T) {
	t.Parallel()
	// Only the larger size trains codebooks, which one such row would fill with NaN.
	for name, size := range map[string]int{"scanned": 300, "trained": graphRows} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c, source := newSubject(t, 4, index.L2, 1), synth.New(4, 1)
			good := numbered("", source.Take(size))
			bad := []index.Row{row("nan", 1, float32(math.NaN()), 1, 1), row("inf", 1, 1, float32(math.Inf(-1)), 1), row("big", 1e30, 1, 1, 1)}
			c.send(0, time.Now(), message(t, append(bad, good...)...))
			c.expect(good...)
			c.wantRejects("nan:NaN", "inf:infinite", "big:overflows")
			queries := source.Take(50)
			check := func(v *view) {
				v.wantRows("nan", "inf", "big", "0")
				v.wantRecall(queries)
			}
			c.inEveryState(check)
			c.put(numbered("later", source.Take(200))...) // encoded by the codebooks
			check(c.warm())
		})
	}
}

func TestUnitVectorsRankAlikeUnderThreeMetrics(t *testing.T) {
	t.Parallel()
	const rows = 2000
	vectors := shifted(synth.New(8, 2).Take(rows+200), 2)
	for _, v := range vectors {
		norm := float32(math.Sqrt(-oracle.Distance(index.Dot, v, v)))
		for i := range v {
			v[i] /= norm
		}
	}
	base, queries := numbered("", vectors[:rows]), vectors[rows:]
	var recalls [3][]float64
	for i, metric := range metrics[:3] {
		t.Run(metric.String(), func(t *testing.T) {
			c := newSubject(t, 8, metric, 2)
			c.putInTwo(base, graphRows)
			c.inEveryState(func(v *view) {
				recalls[i] = append(recalls[i], v.wantRecall(queries))
				// Norms are 1 only to float32's precision, so neighbours that close may swap.
				for q, result := range v.search(client.Query{Vectors: queries[:20], K: 10, Exact: true}) {
					for j, want := range oracle.Nearest(index.L2, base, queries[q], 10) {
						if got := result.Hits[j].ID; math.Abs(oracle.Distance(index.L2, queries[q], c.live[got].Vector)-want.Distance) > 1e-6 {
							v.t.Fatalf("query %d: hit %d is %q, but under l2 it is %q", q, j, got, want.ID)
						}
					}
				}
			})
		})
	}
	// A metric may pass its target by more than another does, so compare up to the target.
	all := slices.Concat(recalls[:]...)
	if len(all) > 0 && min(slices.Max(all), 0.95)-slices.Min(all) > 0.02 {
		t.Errorf("recalls under l2, cosine and dot differ: %.3f", recalls)
	}
}

func TestAwkwardScales(t *testing.T) {
	t.Parallel()
	// Each takes an element, its dimension, and a number in [0, 1) that is drawn once for each vector.
	for name, scale := range map[string]func(x float32, dim int, draw float64) float32{
		"tiny":    func(x float32, _ int, _ float64) float32 { return x * 1e-25 }, // squares underflow float32
		"huge":    func(x float32, _ int, _ float64) float32 { return x * 2e18 },  // sums of squares come near to overflow
		"far out": func(x float32, _ int, _ float64) float32 { return x + 1e4 },
		"constant": func(x float32, dim int, _ float64) float32 {
			return []float32{x, 0, x, 500, x, -3, x, x}[dim]
		},
		"unequal": func(x float32, _ int, draw float64) float32 { return x * float32(math.Pow(10, 6*draw-3)) },
	} {
		for _, metric := range metrics {
			t.Run(name+"/"+metric.String(), func(t *testing.T) {
				t.Parallel()
				const rows = graphRows + probedRows
				vectors, rng := synth.New(8, 3).Take(rows+60), rand.New(rand.NewPCG(3, 3))
				for _, v := range vectors {
					draw := rng.Float64()
					for i, x := range v {
						v[i] = scale(x, i, draw)
					}
				}
				c, queries := newSubject(t, 8, metric, 1), vectors[rows:]
				c.putInTwo(numbered("", vectors[:rows]), graphRows)
				c.inEveryState(func(v *view) {
					v.wantRecall(queries)
					if recall := v.recall(client.Query{Vectors: queries[:10], K: 10, Exact: true}); recall != 1 {
						v.t.Errorf("exact search has recall %.3f", recall)
					}
					v.wantRows("0", "1999")
				})
			})
		}
	}
}

func TestOnlyCopiesOfOneVector(t *testing.T) {
	t.Parallel()
	for _, metric := range metrics {
		t.Run(metric.String(), func(t *testing.T) {
			t.Parallel()
			c, vector := newSubject(t, 4, metric, 2), []float32{1, -2, 3, 0.5}
			c.putInTwo(numbered("", slices.Repeat([][]float32{vector}, graphRows+probedRows)), graphRows)
			c.inEveryState(func(v *view) {
				queries := [][]float32{vector, {4, 3, 2, 1}}
				v.search(client.Query{Vectors: queries, K: 10})
				v.search(client.Query{Vectors: queries, K: 500})
				v.wantScan(client.Query{Vectors: queries, K: 10, Exact: true})
			})
		})
	}
}

func TestClustersSentOneAfterAnother(t *testing.T) {
	t.Parallel()
	for name, clusters := range map[string]int{"two": 2, "twenty": 20} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const dim, rows = 8, 3000
			rng := rand.New(rand.NewPCG(4, 4))
			var vectors, queries [][]float32
			for _, centre := range synth.New(dim, 4).Take(clusters) {
				for i := range (rows + 200) / clusters {
					v := make([]float32, dim)
					for j := range v {
						v[j] = 1000*centre[j] + float32(rng.NormFloat64())
					}
					if i < rows/clusters {
						vectors = append(vectors, v)
					} else {
						queries = append(queries, v)
					}
				}
			}
			ordered := numbered("", vectors)
			shuffled := slices.Clone(ordered)
			rng.Shuffle(rows, func(i, j int) { shuffled[i], shuffled[j] = shuffled[j], shuffled[i] })

			var recalls [2][]float64
			for i, sent := range [][]index.Row{shuffled, ordered} {
				// In order, the first snapshot's model has seen only half of the clusters.
				c := newSubject(t, dim, index.L2, 1)
				c.putInTwo(sent, rows/2)
				c.inEveryState(func(v *view) { recalls[i] = append(recalls[i], v.wantRecall(queries)) })
				for j, result := range c.warm().ask(client.Query{Vectors: vectors, K: 1, Beam: 64}) {
					if len(result.Hits) != 1 || result.Hits[0].ID != ordered[j].ID {
						t.Fatalf("a walk to row %d ends at %+v", j, result)
					}
				}
			}
			for state := range min(len(recalls[0]), len(recalls[1])) {
				if recalls[1][state] < recalls[0][state]-0.02 {
					t.Errorf("recall is %.3f in order, but %.3f shuffled", recalls[1], recalls[0])
				}
			}
		})
	}
}
