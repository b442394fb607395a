package build

import "math/rand/v2"

// A build draws all its random numbers from fixed seeds, so that the same rows give the same snapshot.
// The values mean nothing. Each sample has a seed of its own, so that it does not repeat the rows of
// another, and changing one changes the snapshots.
const (
	sampleSeed   = 1
	truthSeed    = 2
	trainingSeed = 3
	keyErrorSeed = 4
	leftOutSeed  = 6
	recipeSeed   = 7
	insertSeed   = 8

	// pcgSeedLow is the second half of every generator's seed.
	pcgSeedLow = 0xca12
)

func seeded(seed int) *rand.Rand { return rand.New(rand.NewPCG(uint64(seed), pcgSeedLow)) }

// pick returns up to count distinct numbers below n, in random order. It takes one from each of count
// equal runs, so that no part of the rows is passed over.
func pick(n, count, seed int) []int {
	rng := seeded(seed)
	out := make([]int, min(n, count))
	for i := range out {
		low, high := i*n/len(out), (i+1)*n/len(out)
		out[i] = low + rng.IntN(high-low)
	}
	rng.Shuffle(len(out), func(a, b int) { out[a], out[b] = out[b], out[a] })
	return out
}
