// Package synth generates seeded vectors for tests and the demo. Like real embeddings, they lie in
// overlapping clusters near a space of few dimensions.
package synth

import "math/rand/v2"

const (
	clusters  = 64
	maxLatent = 24
)

// Source is an endless stream of vectors from one distribution.
type Source struct {
	rng     *rand.Rand
	basis   [][]float32
	centres [][]float32
}

// New returns the stream for a dimension and a seed. Draw rows and queries from the same Source.
func New(dim int, seed uint64) *Source {
	s := &Source{rng: rand.New(rand.NewPCG(seed, 1))}
	for range min(dim, maxLatent) {
		s.basis = append(s.basis, s.normal(dim, 0.2))
	}
	for range clusters {
		s.centres = append(s.centres, s.normal(len(s.basis), 1.5))
	}
	return s
}

func (s *Source) normal(n int, spread float64) []float32 {
	v := make([]float32, n)
	for i := range v {
		v[i] = float32(s.rng.NormFloat64() * spread)
	}
	return v
}

// Next returns a new vector.
func (s *Source) Next() []float32 {
	v := s.normal(len(s.basis[0]), 0.05)
	for j, c := range s.centres[s.rng.IntN(len(s.centres))] {
		weight := c + float32(s.rng.NormFloat64())
		for i, b := range s.basis[j] {
			v[i] += weight * b
		}
	}
	return v
}

// Take returns the next n vectors.
func (s *Source) Take(n int) [][]float32 {
	out := make([][]float32, n)
	for i := range out {
		out[i] = s.Next()
	}
	return out
}
