package synth

import (
	"math"
	"math/rand/v2"
	"slices"
)

// These functions make vectors that are unlike the rows, in the ways that real queries are. Each takes unit vectors,
// and leaves them as they are.

// Cut keeps the first coordinates of each vector and zeroes the rest, as when a shorter embedding is padded.
func Cut(vectors [][]float32, keep int) [][]float32 {
	return changed(vectors, func(v []float32) { clear(v[keep:]) })
}

// Offset adds one random vector of some length to all, as another modality's embeddings have.
func Offset(vectors [][]float32, length float64, seed uint64) [][]float32 {
	return changed(vectors, func(v []float32) { addNoise(v, length, rand.New(rand.NewPCG(seed, 4))) })
}

// Noisy adds another random vector of some length to each.
func Noisy(vectors [][]float32, length float64, seed uint64) [][]float32 {
	rng := rand.New(rand.NewPCG(seed, 5))
	return changed(vectors, func(v []float32) { addNoise(v, length, rng) })
}

// Spiked gives each vector large values in the same few outlier dimensions, as some language models do.
func Spiked(vectors [][]float32, dimensions int, deviation float64, seed uint64) [][]float32 {
	rng := rand.New(rand.NewPCG(seed, 6))
	outliers := rng.Perm(len(vectors[0]))[:dimensions]
	return changed(vectors, func(v []float32) {
		for _, d := range outliers {
			v[d] += float32(deviation * rng.NormFloat64())
		}
	})
}

func addNoise(v []float32, length float64, rng *rand.Rand) {
	for d := range v {
		v[d] += float32(rng.NormFloat64() * length / math.Sqrt(float64(len(v))))
	}
}

func changed(vectors [][]float32, change func([]float32)) [][]float32 {
	copies := make([][]float32, len(vectors))
	for i, v := range vectors {
		copies[i] = slices.Clone(v)
		change(copies[i])
	}
	return copies
}
