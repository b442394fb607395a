// Package rvq is residual vector quantisation over the walk's 8-bit codes, and the inverted lists that
// its keys name.
//
// With all vectors centred on the code 128, the squared distance from a query q to the key w₁+…+wₙ is
//
//	Σ |q − wₛ|²  +  Σ 2(w₁+…+wₛ₋₁)·wₛ  −  (n−1)|q|².
//
// The first sum comes from one table for each query. The second is the key's bias, which is computed
// once. The last term is the same for every key, and is left out.
package rvq

import (
	"errors"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/kernels"
)

const (
	// A key has room for maxStages words of wordBits each.
	wordBits  = 16
	maxStages = 64 / wordBits
	maxWords  = 1 << wordBits
	// minStages is 2 because a KeySet is scored by the words after its first.
	minStages = 2
)

// Zero is the code that stands for the origin.
const Zero = 128

// Key is one word for each stage, 16 bits each, the first stage highest.
type Key uint64

// Word returns the key's word at a stage.
func (k Key) Word(stage int) uint16 { return uint16(k >> shift(stage)) }

// prefix keeps the words up to and including a stage.
func (k Key) prefix(stage int) Key { return k >> shift(stage) << shift(stage) }

// shift returns the lowest bit of a stage's word in a Key.
func shift(stage int) int { return wordBits * (maxStages - 1 - stage) }

// Codebook holds every stage's words.
type Codebook struct {
	Width int     `json:"width"`
	Sizes []int   `json:"sizes"` // the words in each stage
	Words []uint8 `json:"-"`     // all stages, end to end
}

// CheckSizes says why a codebook cannot have these stages, if it cannot.
func CheckSizes(sizes []int) error {
	ok := len(sizes) >= minStages && len(sizes) <= maxStages
	for _, size := range sizes {
		ok = ok && size >= 1 && size <= maxWords
	}
	if !ok {
		return errors.New("RVQ takes 2 to 4 stages of 1 to 65,536 words")
	}
	return nil
}

// Check validates a codebook that was read from a file.
func (c *Codebook) Check() error {
	if err := CheckSizes(c.Sizes); err != nil {
		return err
	}
	if len(c.Words) != c.Start(len(c.Sizes))*c.Width {
		return errors.New("the codebook has the wrong size")
	}
	return nil
}

// Start returns where a stage's words start, among all words and in a table.
func (c *Codebook) Start(stage int) (start int) {
	for _, size := range c.Sizes[:stage] {
		start += size
	}
	return start
}

// Valid reports whether k names words of this codebook.
func (c *Codebook) Valid(k Key) bool {
	for stage, size := range c.Sizes {
		if int(k.Word(stage)) >= size {
			return false
		}
	}
	return true
}

// word returns the codes of k's word at a stage.
func (c *Codebook) word(stage int, k Key) []uint8 {
	return c.Words[(c.Start(stage)+int(k.Word(stage)))*c.Width:][:c.Width]
}

// Table scores q against every word, by inner product under Dot and otherwise by L2. It reuses table.
func (c *Codebook) Table(table []float32, geometry kernels.Metric, q []int16) []float32 {
	table = simd.Sized(table, len(c.Words)/c.Width)
	if geometry != kernels.Dot {
		geometry = kernels.L2
	}
	kernels.Codes(geometry, q, c.Words, nil, table)
	return table
}

// Score returns a key's score for a query's table, given its whole bias.
func (c *Codebook) Score(table []float32, k Key, bias float32) float32 {
	for stage := range c.Sizes {
		bias += table[c.Start(stage)+int(k.Word(stage))]
	}
	return bias
}

// origin is the zero vector, at any width.
var origin = slices.Repeat([]uint8{Zero}, space.MaxWidth)

// SquaredNorm returns the squared distance of some codes from the origin.
func SquaredNorm(codes []int16) float32 {
	var squared [1]float32
	kernels.Codes(kernels.L2, codes, origin[:len(codes)], nil, squared[:])
	return squared[0]
}

// Encoder chooses keys. It is for one goroutine.
type Encoder struct {
	*Codebook
	// residual is what the last key left of its row, centred on Zero.
	residual []int16
	stages   []*simd.Words // laid out by the first Encode
	scores   []float32
}

// NewEncoder returns an encoder for c.
func NewEncoder(c *Codebook) *Encoder {
	return &Encoder{Codebook: c, residual: make([]int16, c.Width)}
}

// Encode picks, stage by stage, the word nearest to what is left of a row, or one that nearly ties with it.
func (e *Encoder) Encode(row []int16) (k Key) {
	copy(e.residual, row)
	for stage, size := range e.Sizes {
		if stage == len(e.stages) {
			e.stages = append(e.stages, simd.NewWords(e.Words[e.Start(stage)*e.Width:][:size*e.Width], e.Width))
		}
		k |= Key(e.nearest(stage)) << shift(stage)
		e.subtract(e.word(stage, k))
	}
	return k
}

// nearest returns the stage's word for the residual. One that does not fit bytes belongs to an outlier, which a
// search finds only by its list, and so must have the very word that a query there would rank first.
func (e *Encoder) nearest(stage int) int {
	if simd.Within(e.residual, 0, space.MaxCode) {
		return e.stages[stage].Nearest(e.residual)
	}
	e.scores = simd.Sized(e.scores, e.Sizes[stage])
	kernels.Codes(kernels.L2, e.residual, e.Words[e.Start(stage)*e.Width:], nil, e.scores)
	return simd.Lowest(e.scores)
}

// Error returns the squared distance from a row to a key.
func (e *Encoder) Error(row []int16, k Key) float32 {
	copy(e.residual, row)
	for stage := range e.Sizes {
		e.subtract(e.word(stage, k))
	}
	return e.LastError()
}

// LastError returns the squared distance from the last row to its key.
func (e *Encoder) LastError() float32 { return SquaredNorm(e.residual) }

// subtract takes a word from the residual, and keeps that within what the kernels can sum.
func (e *Encoder) subtract(word []uint8) {
	low, high := space.CodeRange(e.Width)
	simd.Subtract(e.residual, word, Zero, low, high)
}

// Bias returns what a stage's word adds to the bias of k. Inner products need none.
func (c *Codebook) Bias(geometry kernels.Metric, k Key, stage int) float32 {
	if geometry == kernels.Dot {
		return 0
	}
	word := c.word(stage, k)
	sum := 0
	for before := range stage {
		sum += int(simd.CentredDot(c.word(before, k), word, Zero))
	}
	return float32(2 * sum)
}
