package rvq

import (
	"slices"

	"github.com/cairn-search/cairn/internal/engine/simd"
)

// KeySet is a growing list of keys that share a first word, laid out to be scored quickly.
type KeySet struct {
	first uint16                  // the shared word
	later [maxStages - 1][]uint16 // for each later stage, every key's word
	bias  []float32
}

// Add appends a key with its whole bias.
func (s *KeySet) Add(c *Codebook, k Key, bias float32) {
	for stage := 1; stage < len(c.Sizes); stage++ {
		s.later[stage-1] = append(s.later[stage-1], k.Word(stage))
	}
	s.first = k.Word(0)
	s.bias = append(s.bias, bias)
}

// AppendScores appends each key's score for a query's table.
func (s *KeySet) AppendScores(dst []float32, c *Codebook, table []float32) []float32 {
	n := len(dst)
	dst = slices.Grow(dst, len(s.bias))[:n+len(s.bias)]
	scores := dst[n:]
	// The first pass adds up the bias and two words. Each further pass adds one word.
	simd.LookUp(scores, s.bias, table[c.Start(1):], s.later[0], table[s.first])
	for stage := 2; stage < len(c.Sizes); stage++ {
		simd.LookUp(scores, scores, table[c.Start(stage):], s.later[stage-1], 0)
	}
	return dst
}
