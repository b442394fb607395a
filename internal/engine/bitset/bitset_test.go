package bitset

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestOperationsAgreeWithASliceOfBools(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	draw := func(n int) (Set, []bool) {
		set, model := New(n), make([]bool, n)
		for range rng.IntN(n + 1) {
			row := rng.IntN(n)
			set.Add(uint32(row))
			model[row] = true
		}
		return set, model
	}
	for range 500 {
		n := 1 + rng.IntN(200)
		set, a := draw(n)
		other, b := draw(n)
		var holds func(row int) bool
		switch rng.IntN(4) {
		case 0:
			set.Or(other)
			holds = func(row int) bool { return a[row] || b[row] }
		case 1:
			set.And(other)
			holds = func(row int) bool { return a[row] && b[row] }
		case 2:
			set.Keep(other.Has)
			holds = func(row int) bool { return a[row] && b[row] }
		default:
			set.Invert(n)
			holds = func(row int) bool { return !a[row] }
		}
		var want []uint32
		for row := range n {
			if holds(row) {
				want = append(want, uint32(row))
			}
		}
		if got := set.AppendRows(nil); !slices.Equal(got, want) || set.Count() != len(want) {
			t.Fatalf("got %v and a count of %d, want %v", got, set.Count(), want)
		}
	}
}
