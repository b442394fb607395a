package cli

import (
	"math/rand/v2"
	"strconv"
	"testing"
)

func TestRepeatsAreCountedAcrossSpills(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	for _, limit := range []int64{500, hashBytesHeld} {
		const rows = 300_000
		r, seen := newRepeats(limit), map[int]bool{}
		for range rows {
			id := rng.IntN(rows)
			seen[id] = true
			r.add(strconv.Itoa(id))
		}
		if got, err := r.count(); err != nil || got != rows-len(seen) {
			t.Errorf("with %d held: counted %d, error %v, want %d", limit, got, err, rows-len(seen))
		}
	}
}
