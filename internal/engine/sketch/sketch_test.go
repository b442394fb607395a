package sketch

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/simd/simdtest"
)

func squaredDistance[A, B uint8 | int16](a []A, b []B) (sum float64) {
	for i := range a {
		d := float64(a[i]) - float64(b[i])
		sum += d * d
	}
	return sum
}

func TestEstimatesErrNoMoreThanTheyAllowFor(t *testing.T) {
	const rows = 8 * Block
	for name, moved := range map[string]int{"every code": math.MaxInt, "three codes": 3} {
		for _, width := range []int{128, 416, 4352} {
			t.Run(fmt.Sprint(name, " of ", width), func(t *testing.T) {
				rng := rand.New(rand.NewPCG(1, uint64(width)))
				word := slices.Repeat([]uint8{90}, width)
				near := func() []uint8 {
					codes := slices.Clone(word)
					for _, d := range rng.Perm(width)[:min(moved, width)] {
						codes[d] += uint8(rng.IntN(161) - 80)
					}
					return codes
				}
				w := NewWriter(&rvq.Codebook{Width: width, Sizes: []int{2, 1}, Words: slices.Concat(near(), word, near())})
				blocks := simdtest.Guarded(t, Bytes(width, rows), simdtest.Zero[uint8])
				var query []int16
				for _, code := range near() {
					query = append(query, int16(code))
				}
				var want []float64
				for row := range rows {
					codes := near()
					w.Write(blocks, row, codes, 1)
					want = append(want, squaredDistance(query, codes))
				}
				simdtest.EachTier(t, func(t *testing.T) {
					var q Query
					q.Set(query)
					estimates, lowered := make([]float32, rows), make([]float32, rows)
					q.Score(estimates, blocks)
					var sum, squares float64
					for row, distance := range want {
						q.Allow(1, float32(distance))
						q.Score(lowered, blocks)
						deviations := (float64(estimates[row]) + squaredDistance(query, word) - distance) / float64(estimates[row]-lowered[row])
						sum, squares = sum+deviations, squares+deviations*deviations
					}
					if mean, spread := sum/rows, math.Sqrt(squares/rows); !(math.Abs(mean) < 0.2 && spread > 0.3 && spread < 1.1) {
						t.Errorf("in units of the deviation allowed for, the errors have the mean %.2f and the spread %.2f", mean, spread)
					}
				})
			})
		}
	}
}

func TestARowAtItsWordIsEstimatedExactly(t *testing.T) {
	word := slices.Repeat([]uint8{7}, minWidth)
	blocks := make([]byte, Bytes(minWidth, 1))
	NewWriter(&rvq.Codebook{Width: minWidth, Sizes: []int{1, 1}, Words: slices.Concat(word, word)}).Write(blocks, 0, word, 0)
	var q Query
	q.Set(slices.Repeat([]int16{rvq.Zero}, minWidth))
	got := make([]float32, Block)
	q.Allow(5, 1e6)
	q.Score(got, blocks)
	if got[0] != 0 {
		t.Errorf("it is %g farther than its word", got[0])
	}
}

// Stored sketches would be noise under any other rotation.
func TestTheRotationIsThatOfTheFormat(t *testing.T) {
	codes, v := make([]uint8, 160), make([]int32, 160)
	for i := range codes {
		codes[i] = uint8(i * i % 251)
	}
	rotate(rotationOf(len(v)), v, codes, make([]int64, len(v)))
	if want := []int32{-213, -1871, 4167, -415, -533, 721, 1311, -143, 429, 491}; !slices.Equal(v[:len(want)], want) {
		t.Errorf("it starts with %v, want %v", v[:len(want)], want)
	}
}
