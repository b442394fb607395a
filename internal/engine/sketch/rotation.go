package sketch

import (
	"math/bits"
	"sync"

	"github.com/cairn-search/cairn/internal/engine/rvq"
)

// mixed is how many coordinates a round mixes at a time.
const mixed = 8

// rotation turns vectors so that their coordinates are about equally large, which is when signs say most of them.
// It depends only on the width, and is part of the snapshot format.
//
// It takes the sum and the difference of a vector's halves, and puts both through the same rounds. So one int64
// can carry a coordinate of each.
type rotation struct {
	// There are enough rounds to spread a single coordinate over all the others.
	rounds [][]pick
	// gain is how many times larger it makes a squared length.
	gain float64
}

// pick is where a round takes a coordinate from.
type pick struct{ from, sign int32 }

var rotations sync.Map // by width

func rotationOf(width int) *rotation {
	if r, ok := rotations.Load(width); ok {
		return r.(*rotation)
	}
	r, state := &rotation{gain: 2}, splitMix(0)
	for reach := 1; reach < width; reach *= mixed {
		picks := make([]pick, width/2)
		for i := range picks {
			x := state.next()
			other, _ := bits.Mul64(x, uint64(i+1))
			picks[i] = picks[other]
			picks[other] = pick{int32(i), 1 - 2*int32(x&1)}
		}
		r.rounds, r.gain = append(r.rounds, picks), r.gain*mixed
	}
	rotations.Store(width, r)
	return r
}

// splitMix is the generator SplitMix64. Those of the standard library may change between releases.
type splitMix uint64

func (s *splitMix) next() uint64 {
	*s += 0x9e3779b97f4a7c15
	x := uint64(*s)
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// rotate sets dst to some codes, centred and rotated. Spare is as long.
func rotate[T uint8 | int16](r *rotation, dst []int32, codes []T, spare []int64) {
	half := len(dst) / 2
	pairs, next, second := spare[:half], spare[half:], codes[half:][:half]
	for i, code := range codes[:half] {
		a, b := int64(code), int64(second[i])
		pairs[i] = a + b - 2*rvq.Zero + (a-b)<<32
	}
	for _, picks := range r.rounds {
		mix(next, pairs, picks)
		pairs, next = next, pairs
	}
	for i, pair := range pairs {
		dst[2*i], dst[2*i+1] = int32(pair), int32((pair+1<<31)>>32)
	}
}

// mix shuffles src, and multiplies each eight of the result by a Hadamard matrix.
func mix(dst, src []int64, picks []pick) {
	take := func(p pick) int64 { return src[p.from] * int64(p.sign) }
	for ; len(picks) >= mixed && len(dst) >= mixed; picks, dst = picks[mixed:], dst[mixed:] {
		a, b, c, d := take(picks[0]), take(picks[1]), take(picks[2]), take(picks[3])
		a, b, c, d = a+b, a-b, c+d, c-d
		a, b, c, d = a+c, b+d, a-c, b-d
		e, f, g, h := take(picks[4]), take(picks[5]), take(picks[6]), take(picks[7])
		e, f, g, h = e+f, e-f, g+h, g-h
		e, f, g, h = e+g, f+h, e-g, f-h
		dst[0], dst[1], dst[2], dst[3] = a+e, b+f, c+g, d+h
		dst[4], dst[5], dst[6], dst[7] = a-e, b-f, c-g, d-h
	}
}
