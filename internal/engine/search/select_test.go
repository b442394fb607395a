package search

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestNthLowestAgreesWithASort(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for range 300 {
		values, distinct := make([]float32, 1+rng.IntN(500)), 1+rng.IntN(400)
		for i := range values {
			values[i] = float32(rng.IntN(distinct))
		}
		n := rng.IntN(len(values))
		if want, got := slices.Sorted(slices.Values(values))[n], nthLowest(values, n); got != want {
			t.Fatalf("place %d of %d: got %g, want %g", n, len(values), got, want)
		}
	}
}
