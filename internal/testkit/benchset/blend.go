package benchset

import (
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/testkit/oracle"
	"github.com/cairn-search/cairn/kernels"
)

// The range of the two lesser weights. At the low end blends of one row are still no near-duplicates, and
// at the high end they are still nearer to that row than to the other two.
const leastWeight, mostWeight = 0.2, 0.7

// Blend generates any number of unit vectors from a cosine set's rows. Each is one of those rows plus smaller
// multiples of two others. It depends only on its number, so none need be stored.
type Blend struct {
	dim   int
	units []float32 // the set's rows at unit length, end to end
}

// NewBlend returns the blend of some rows, none of which may be zero.
func NewBlend(rows [][]float32) *Blend {
	b := &Blend{dim: len(rows[0]), units: slices.Concat(rows...)}
	for unit := range slices.Chunk(b.units, b.dim) {
		normalise(unit)
	}
	return b
}

// normalise scales v to unit length, and returns the length that it had.
func normalise(v []float32) float32 {
	length := math.Sqrt(kernels.SquaredNorm(v))
	scale := float32(1 / length)
	for i := range v {
		v[i] *= scale
	}
	return float32(length)
}

// recipe is a generated row: the first of its sources, plus the other two by their weights.
type recipe struct {
	sources [3]int
	weights [2]float32
}

func (b *Blend) recipe(row int) (r recipe) {
	// Generators with adjacent seeds start alike, so the row's number is spread over all the bits first.
	const goldenRatio = 0x9e3779b97f4a7c15
	rng := rand.New(rand.NewPCG(uint64(row), uint64(row)*goldenRatio))
	for i := range r.sources {
		r.sources[i] = rng.IntN(len(b.units) / b.dim)
	}
	for i := range r.weights {
		r.weights[i] = leastWeight + (mostWeight-leastWeight)*rng.Float32()
	}
	return r
}

// mix sets out to the weighted sum of the sources' rows in a table, whose rows are as long as out.
func (r recipe) mix(table, out []float32) {
	n := len(out)
	first, second, third := table[r.sources[0]*n:][:n], table[r.sources[1]*n:][:n], table[r.sources[2]*n:][:n]
	for i := range out {
		out[i] = first[i] + r.weights[0]*second[i] + r.weights[1]*third[i]
	}
}

// Row writes a generated row to out, which must have the set's dimension, and returns out.
func (b *Blend) Row(row int, out []float32) []float32 {
	b.recipe(row).mix(b.units, out)
	normalise(out)
	return out
}

// Radii returns the cosine distance of each query's kth nearest among the first rows, of which there must be k.
//
// It is exact, but needs no scan. A row's inner product with a query is the same mix of its sources' inner
// products, so a table of those screens a row in three steps whatever the dimension. The oracle measures the few
// rows that pass. The table takes four bytes for each query and source.
func (b *Blend) Radii(rows int, queries [][]float32, k int) []float64 {
	products := b.products(queries)
	shares := make([][][]float64, runtime.GOMAXPROCS(0))
	var scans sync.WaitGroup
	for i := range shares {
		scans.Go(func() { shares[i] = b.nearest(i*rows/len(shares), (i+1)*rows/len(shares), queries, products, k) })
	}
	scans.Wait()
	radii := make([]float64, len(queries))
	for q := range queries {
		var distances []float64
		for _, share := range shares {
			distances = append(distances, share[q]...)
		}
		slices.Sort(distances)
		radii[q] = distances[k-1]
	}
	return radii
}

// products returns a row for each source, of its cosine similarity to each query.
func (b *Blend) products(queries [][]float32) []float32 {
	units := NewBlend(queries).units
	products := make([]float32, 0, len(b.units)/b.dim*len(queries))
	distances := make([]float32, len(queries))
	for source := range slices.Chunk(b.units, b.dim) {
		kernels.Floats(kernels.Dot, source, units, nil, distances)
		for _, d := range distances {
			products = append(products, -d)
		}
	}
	return products
}

// nearest returns the k least distances from each query to the rows from first up to end.
func (b *Blend) nearest(first, end int, queries [][]float32, products []float32, k int) [][]float64 {
	// The screen works in float32, and must never turn away a row that the oracle would take. This is some
	// hundred times its rounding error.
	const slack = 1e-4
	best := make([][]float64, len(queries))
	floors := slices.Repeat([]float32{float32(math.Inf(-1))}, len(queries)) // the similarity that a row must reach
	vector, mixed := make([]float32, b.dim), make([]float32, len(queries))
	for row := first; row < end; row++ {
		r := b.recipe(row)
		r.mix(b.units, vector)
		length := normalise(vector)
		r.mix(products, mixed)
		for q, product := range mixed {
			if product < floors[q]*length {
				continue
			}
			distance := oracle.Distance(index.Cosine, queries[q], vector)
			at, _ := slices.BinarySearch(best[q], distance)
			best[q] = slices.Insert(best[q], at, distance)
			if len(best[q]) >= k {
				best[q] = best[q][:k]
				floors[q] = float32(1 - best[q][k-1] - slack)
			}
		}
	}
	return best
}
