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

// SampleSize is how many keys stand for a snapshot's rows. More would place a probe's limit more finely,
// and cost every probe more scoring. A stored calibration counts in these keys, so the number is part of
// the format.
const SampleSize = 2048

// Sample returns the keys of evenly spaced rows, by first word. How many of them score below a key tells
// what share of the rows is nearer to the query, on any scale and under any metric.
func (lists Lists) Sample(c *Codebook) []KeySet {
	last := lists[len(lists)-1].First
	rows := int(last[len(last)-1])
	cells := make([]KeySet, c.Sizes[0])
	n := min(SampleSize, rows)
	for i := range n {
		k, bias := lists.KeyOf(uint32(i * rows / n))
		cells[k.Word(0)].Add(c, k, bias)
	}
	return cells
}
